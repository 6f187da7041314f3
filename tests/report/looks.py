"""What a reader of either page would see."""

from itertools import product

ARABIC = "أين يمكن أن تهبط الطائرة؟"

# The colours that an element is drawn in, as [red, green, blue]: its text's, and the nearest background.
_COLOURS = """(element) => {
    const context = document.createElement("canvas").getContext("2d");
    const pixel = (colour) => {
        context.clearRect(0, 0, 1, 1);
        context.fillStyle = colour;
        context.fillRect(0, 0, 1, 1);
        return [...context.getImageData(0, 0, 1, 1).data];
    };
    const ink = pixel(getComputedStyle(element).color);
    while (!pixel(getComputedStyle(element).backgroundColor)[3]) element = element.parentElement;
    return [ink, pixel(getComputedStyle(element).backgroundColor)].map((each) => each.slice(0, 3));
}"""


def _luminance(colour):
    weights = 0.2126, 0.7152, 0.0722
    return sum(weight * (part / 255) ** 2.2 for weight, part in zip(weights, colour, strict=True))


def assert_legible(page, *selectors):
    """In every scheme, each has a background of its own, with the contrast that WCAG asks of text."""
    for scheme, forced in product(("light", "dark"), ("none", "active")):
        page.emulate_media(color_scheme=scheme, forced_colors=forced)
        assert (_luminance(page.locator("body").evaluate(_COLOURS)[1]) < 0.1) == (scheme == "dark")
        found = [page.locator(each).first.evaluate(_COLOURS) for each in selectors]
        assert len({tuple(paper) for _, paper in found}) == len(selectors), (scheme, forced)
        for selector, colours in zip(selectors, found, strict=True):
            darker, lighter = sorted(_luminance(each) + 0.05 for each in colours)
            assert lighter / darker >= 4.5, (selector, scheme, forced)
    page.emulate_media(color_scheme="light", forced_colors="none")


def fits_a_phone(page, selector):
    page.set_viewport_size({"width": 360, "height": 740})
    edges = page.locator(selector).evaluate_all(
        "(all) => all.map((each) => each.getBoundingClientRect().right)"
    )
    return max(*edges, page.evaluate("document.documentElement.scrollWidth")) <= 360


def starts_on_the_right(element):
    return element.evaluate("""(element) => {
        const range = document.createRange(), box = element.getBoundingClientRect();
        range.selectNodeContents(element);
        const text = range.getBoundingClientRect();
        return box.right - text.right < text.left - box.left;
    }""")


def leave_and_return(page):
    page.goto("about:blank")
    page.go_back()
