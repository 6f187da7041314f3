const bytesOf = (text) => {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return bytes;
};
const length = data.tokens.length, side = Math.ceil(length / data.cell);
const allLast = new Uint16Array(bytesOf(data.last).buffer), allMaps = bytesOf(data.maps);
const BLUE = [20, 135, 205]; // shows on a light page and on a dark one
const AGES = [4, 16, 64, 256], MANY_DROPS = 3, KEEP_PIXELS = 256;

const headsBefore = (layer) => data.heads.slice(0, layer).reduce((sum, count) => sum + count, 0);
const chosenHead = () => headsBefore(byId("layer").selectedIndex) + byId("head").selectedIndex;
// For each token, the last position that attends to it. The token after that one drops it.
const lastOf = (head) => allLast.subarray(head * length, (head + 1) * length);
const quoted = (position) => JSON.stringify(data.tokens[position]);
const spans = data.tokens.map((token) => add(byId("text"), "span", token));
const cells = [];
let dropsAt = [];
let current = null; // the token that the line below the text is about

function heldBy(head, time) {
  const last = lastOf(head);
  let held = 0;
  for (let position = 0; position <= time; position++) held += last[position] >= time;
  return held;
}

function paint(canvas, size, strength) {
  canvas.width = canvas.height = size;
  const context = canvas.getContext("2d"), image = context.createImageData(size, size);
  for (let i = 0; i < size * size; i++) image.data.set([...BLUE, 255 * strength(i)], 4 * i);
  context.putImageData(image, 0, 0);
}

function drawMaps(head) {
  const last = lastOf(head), step = Math.ceil(length / KEEP_PIXELS), size = Math.ceil(length / step);
  const kept = new Float32Array(size * size);
  for (let row = 0; row < size; row++) {
    const time = Math.min(length, (row + 1) * step) - 1;
    for (let position = 0; position <= time; position++) {
      if (last[position] >= time) kept[row * size + Math.floor(position / step)] += 1 / step;
    }
  }
  paint(byId("keep"), size, (i) => Math.sqrt(kept[i]));  // the root keeps lone tokens visible
  paint(byId("dense"), side, (i) => allMaps[head * side * side + i] / 255);
}

function listTriggers() {
  const totals = new Map();
  dropsAt.forEach((count, position) => {
    if (count) totals.set(quoted(position), (totals.get(quoted(position)) ?? 0) + count);
  });
  byId("trigger-list").replaceChildren();
  for (const [token, count] of [...totals].sort((a, b) => b[1] - a[1]).slice(0, 10)) {
    add(add(byId("trigger-list"), "li"), "bdi", token).after(` ${count}`);
  }
  if (!totals.size) add(byId("trigger-list"), "li", "This head drops nothing.");
}

function stateOf(position, last, time) {
  if (position > time) return "unread";
  const age = last + 1 - position;
  const state = last >= time ? "kept" : `age${AGES.filter((limit) => age >= limit).length}`;
  return data.gated && dropsAt[position] >= MANY_DROPS ? `${state} trigger` : state;
}

function showTime() {
  const time = byId("time").valueAsNumber, head = chosenHead(), last = lastOf(head);
  spans.forEach((span, position) => {
    const state = stateOf(position, last[position], time);
    if (span.className !== state) span.className = state;
  });
  const held = cells.map((_, each) => heldBy(each, time)), most = Math.max(...held);
  cells.forEach((cell, each) => {
    cell.textContent = held[each];
    cell.className = each === head ? "chosen" : "";
    cell.style.setProperty("--held", `${(100 * held[each]) / most}%`);
  });
  for (const line of document.querySelectorAll(".map hr")) line.style.top = `${(100 * (time + 1)) / length}%`;
  byId("status").textContent = `${time + 1} tokens read; this head holds ${held[head]}`;
  explain(current);
}

function showHead() {
  const count = data.heads[byId("layer").selectedIndex], choice = byId("head");
  for (const option of choice.options) option.disabled = option.index >= count;
  choice.selectedIndex = Math.min(choice.selectedIndex, count - 1);
  dropsAt = new Array(length).fill(0);
  for (const last of lastOf(chosenHead())) if (last + 1 < length) dropsAt[last + 1]++;
  drawMaps(chosenHead());
  listTriggers();
  showTime();
}

function explain(position) {
  if (position === null) return;
  current = position;
  const dropper = lastOf(chosenHead())[position] + 1, line = byId("detail");
  line.textContent = `Token ${position} `;
  add(line, "bdi", quoted(position));
  if (dropper < length) {
    line.append(`: ${data.gated ? "dropped by" : "evicted for"} token ${dropper} `);
    add(line, "bdi", quoted(dropper));
  } else line.append(": kept to the end");
  if (data.gated && dropsAt[position]) line.append(`; it drops ${dropsAt[position]} itself`);
  for (const [name, place] of [["current", position], ["culprit", dropper]]) {
    document.querySelector(`.${name}`)?.classList.remove(name);
    spans[place]?.classList.add(name);
  }
}

function moveByKey(event) {
  const moves = {
    ArrowLeft: -1, ArrowRight: 1, ArrowUp: -10, ArrowDown: 10, PageUp: -100, PageDown: 100, Home: -length, End: length,
  };
  if (!(event.key in moves) || event.altKey || event.metaKey) return; // those go back and forward
  event.preventDefault();
  explain(Math.max(0, Math.min(length - 1, current + moves[event.key])));
  spans[current].scrollIntoView({ block: "nearest" });
}

function rememberControls() {
  remember(Object.fromEntries(["layer", "head", "time"].map((id) => [id, byId(id).value])));
}

function buildControls() {
  const top = add(byId("budgets"), "tr");
  add(top, "th");
  for (let head = 0; head < Math.max(...data.heads); head++) {
    add(byId("head"), "option", head);
    add(top, "th", head);
  }
  for (let layer = 0; layer < data.heads.length; layer++) {
    add(byId("layer"), "option", layer);
    const row = add(byId("budgets"), "tr");
    add(row, "th", layer);
    for (let head = 0; head < data.heads[layer]; head++) {
      cells.push(add(row, "td"));
      cells.at(-1).onclick = () => {
        [byId("layer").selectedIndex, byId("head").selectedIndex] = [layer, head];
        showHead();
        rememberControls();
      };
    }
  }
  byId("layer").selectedIndex = Math.floor(data.heads.length / 2);
  byId("time").max = length - 1;
  byId("time").value = length - 1;
  for (const [id, value] of Object.entries(remembered)) {
    // The page may have been written anew for a smaller model.
    if (id === "time" || value < byId(id).length) byId(id).value = value;
  }
  byId("controls").onchange = rememberControls;
  byId("layer").onchange = byId("head").onchange = showHead;
  byId("time").oninput = showTime;
  // Not on pointerover, which also fires when the keys scroll the text under a resting pointer.
  byId("text").onpointermove = byId("text").onpointerdown = ({ target }) => {
    const position = spans.indexOf(target);
    if (position >= 0 && position !== current) explain(position);
  };
  byId("text").onfocus = () => explain(current ?? 0);
  byId("text").onkeydown = moveByKey;
}

document.title = byId("title").textContent = `${data.model}, ${data.policy}`;
byId("memory").textContent = data.memory;
byId("triggers").hidden = byId("trigger-legend").hidden = !data.gated;
for (const span of spans) if (isControlToken(span.textContent)) span.dir = "ltr";
buildControls();
showHead();
