import pytest

from kvprune.report.verdict import verdict


@pytest.mark.parametrize(
    ("factors", "advice"),
    [
        ({"3x": 3, "10x": 10}, "2x"),
        ({"20x": 5, "50x": 5}, "3x"),  # both at the floor
        ({"20%": 5, "10%": 10}, "40%"),
        ({"64": 5}, "128"),
        ({"2MB": 5}, "4.0MB"),
        ({"100%": 1}, None),
        ({None: 5}, None),
    ],
)
def test_the_advice_is_a_budget_that_keeps_more(factors, advice):
    rows = [{"budget": budget, "factor": each, "bytes": 1000 / each} for budget, each in factors.items()]
    report = {"measure": "perplexity", "settings": {"tolerance": 0.02}, "smallest": [], "rows": [{}, *rows]}
    more = f" Try one that keeps more, such as --budget {advice}." if advice else ""
    assert verdict(report) == [f"No budget tried stays within 2%.{more}"]
