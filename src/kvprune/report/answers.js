"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const cases = document.getElementById("cases");
const more = document.getElementById("more");
const AT_ONCE = 50;
const SHADES = "0122333444"; // for each ninth of the heads
let budget;

// Prompts and answers only ever become text nodes.
function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function shade(target, found) {
  const pieces = data.prompts[found.prompt].pieces;
  if (!pieces) {
    target.textContent = "To keep this page small, only the worst cases show their prompts.";
    return;
  }
  const kinds = [...found.kept].map((ninths) => `kept${SHADES[ninths]}`);
  for (const [start, stop] of found.reread) kinds.fill("reread", start, stop);
  kinds.fill("pinned", 0, found.pinned);
  for (let start = 0, stop = 1; start < pieces.length; stop++) {
    if (stop === pieces.length || kinds[stop] !== kinds[start]) {
      add(target, "span", pieces.slice(start, stop).join(""), kinds[start]);
      start = stop;
    }
  }
}

function showCase(found) {
  const article = document.getElementById("case").content.firstElementChild.cloneNode(true);
  const part = (selector) => article.querySelector(selector);
  const { row, id, tokens } = data.prompts[found.prompt];
  article.classList.toggle("changed", !found.same);
  part(".verdict").textContent = found.same ? "same" : "changed";
  part(".name").textContent = `Row ${row}${id === null ? "" : `: ${id}`}`;
  part(".figures").textContent =
    `KL ${found.divergence.toFixed(4)} · ${tokens.toLocaleString("en")} tokens in the prompt · ${found.bytes}`;
  part(".pruned h4").textContent = budget.name;
  [[".full", "del"], [".pruned", "ins"]].forEach(([side, mark], index) => {
    for (const [place, stretches] of [[".thought", found.thoughts], [".answer", found.answers]]) {
      for (const [text, differs] of stretches[index]) add(part(`${side} ${place}`), differs ? mark : "span", text);
    }
  });
  part("details").addEventListener("toggle", () => shade(part(".prompt"), found), { once: true });
  cases.append(article);
}

function showMore() {
  budget.cases.slice(cases.children.length, cases.children.length + AT_ONCE).forEach(showCase);
  more.hidden = cases.children.length === budget.cases.length;
}

function choose(chosen) {
  budget = chosen;
  const changed = budget.cases.filter((each) => !each.same).length;
  document.getElementById("chosen").textContent =
    `${budget.name}: ${changed} of ${budget.cases.length} answers changed`;
  cases.replaceChildren();
  showMore();
}

function addRow(tag, cells) {
  const row = add(document.getElementById("budgets"), "tr");
  cells.forEach((cell) => add(row, tag, cell));
  return row;
}

document.getElementById("title").textContent = `${data.model}: answers under each budget`;
addRow("th", data.headings);
addRow("td", data.full);
data.budgets.forEach((each, index) => {
  const row = addRow("td", each.cells);
  const radio = Object.assign(document.createElement("input"), { type: "radio", name: "budget", ariaLabel: each.name });
  radio.checked = index === data.chosen;
  row.firstChild.prepend(radio, " ");
  row.addEventListener("click", () => {
    radio.checked = true;
    choose(each);
  });
});
data.notes.forEach((note) => add(document.getElementById("notes"), "p", note));
more.addEventListener("click", showMore);
choose(data.budgets[data.chosen]);
