const cases = byId("cases"), more = byId("more");
const AT_ONCE = 50;
const SHADES = "0122333444"; // for each ninth of the heads
const CUTS = { answer: "cut short by the token limit", thought: "ended before its answer began" };
const SIGNS = { "\n": "↵", "\t": "→", " ": "·" };
// All that has no ink, but for a single space between words. Joiners are part of their letters and emoji.
const UNSEEN = /((?<!\S) | (?!\S)|(?![ \u200c\u200d])[\s\p{Cc}\p{Cf}])/u;
let budget;

function shade(target, found) {
  const pieces = data.prompts[found.prompt].pieces;
  if (!pieces) {
    target.textContent = "To keep this page small, only the worst cases show their prompts.";
    return;
  }
  const kinds = [...found.kept].map((ninths) => `kept${SHADES[ninths]}`);
  for (const [start, stop] of found.reread) kinds.fill("reread", start, stop);
  for (const [start, stop] of found.pins) kinds.fill("pinned", start, stop);
  for (let start = 0, stop = 1; start < pieces.length; stop++) {
    if (stop === pieces.length || kinds[stop] !== kinds[start]) {
      const run = add(target, "span", "", kinds[start]);
      for (const piece of pieces.slice(start, stop)) {
        if (isControlToken(piece)) add(run, "bdi", piece);
        else run.append(piece);
      }
      run.normalize();
      start = stop;
    }
  }
}

function mark(parent, tag, text) {
  const marked = add(parent, tag, "", "shaded");
  text.split(UNSEEN).forEach((part, index) => {
    if (index % 2 === 0) return marked.append(part);
    const code = part.codePointAt(0).toString(16).toUpperCase().padStart(4, "0");
    add(marked, "span", part).dataset.sign = SIGNS[part] ?? `‹${code}›`;
  });
}

function showCase(found) {
  const article = byId("case").content.firstElementChild.cloneNode(true);
  const part = (selector) => article.querySelector(selector);
  const { row, id, tokens, question } = data.prompts[found.prompt];
  article.classList.toggle("changed", !found.same);
  const same = found.cuts[1] ? "same so far" : "same";
  part(".verdict").textContent = found.cuts[1] === "thought" ? "no answer" : found.same ? same : "changed";
  part(".name").textContent = `Row ${row}${id === null ? "" : ": "}`;
  add(part(".name"), "bdi", id ?? "");
  part(".figures").textContent =
    `KL ${found.divergence.toFixed(4)} · ${tokens.toLocaleString("en")} tokens in the prompt · ${found.bytes}`;
  part(".question").textContent = question;
  part(".budget").textContent = budget.name;
  [[".full", "del"], [".pruned", "ins"]].forEach(([side, tag], index) => {
    part(`${side} .cut`).textContent = CUTS[found.cuts[index]] ?? "";
    for (const [place, stretches] of [[".thought", found.thoughts], [".answer", found.answers]]) {
      const target = part(`${side} ${place}`);
      for (const [text, differs] of stretches[index]) {
        if (differs) mark(target, tag, text);
        else target.append(text);
      }
    }
  });
  part("details").addEventListener("toggle", () => shade(part(".prompt"), found), { once: true });
  cases.append(article);
}

function showMore() {
  budget.cases.slice(cases.children.length, cases.children.length + AT_ONCE).forEach(showCase);
  more.hidden = cases.children.length === budget.cases.length;
}

function choose(index) {
  budget = data.budgets[index];
  radios[index].checked = true;
  remember({ budget: budget.name });
  const changed = budget.cases.filter((each) => !each.same).length;
  const unanswered = budget.cases.filter((each) => each.cuts[1] === "thought").length;
  byId("chosen").textContent =
    `${budget.name}: ${changed - unanswered} of ${budget.cases.length} answers changed` +
    (unanswered ? `, and ${unanswered} never began` : "");
  cases.replaceChildren();
  showMore();
}

function addRow(tag, cells) {
  const row = add(byId("budgets"), "tr");
  cells.forEach((text, column) => {
    const [value, interval] = text.split(/(?=\[.*\]$)/), cell = add(row, tag, value);
    cell.dataset.heading = data.headings[column];
    if (interval) add(cell, "span", interval, "note");
  });
  return row;
}

function addBudget({ name, cells }, index) {
  const row = addRow("td", cells), radio = document.createElement("input");
  Object.assign(radio, { type: "radio", name: "budget", ariaLabel: name, autocomplete: "off" });
  row.firstChild.prepend(radio, " ");
  row.addEventListener("click", () => choose(index));
  return radio;
}

byId("title").textContent = `${data.model}: answers under each budget`;
for (const place of ["conclusion", "caveats", "notes"]) data[place].forEach((line) => add(byId(place), "p", line));
byId("caveats").append(byId("skipped"));
byId("caveats").hidden = !data.caveats.length;
byId("skipped").hidden = !data.skipped.length;
for (const { row, line, error } of data.skipped) {
  add(byId("skipped").lastChild, "li", `Row ${row}, in line ${line}: ${error}`);
}
addRow("th", data.headings);
addRow("td", data.full);
const radios = data.budgets.map(addBudget);
more.addEventListener("click", showMore);
const earlier = data.budgets.findIndex((each) => each.name === remembered.budget);
choose(earlier < 0 ? data.chosen : earlier);
