"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// Users' text only ever goes into textContent, so markup in it stays text.
function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

// Such as <s> or [INST], whose Latin letters must not decide which way a line runs.
const isControlToken = (text) => /^(<.+>|\[.+\])$/.test(text);

// The browser would restore the controls without telling the script. So they opt out, and the page does it.
const remembered = history.state ?? {};
const remember = (choice) => history.replaceState(choice, "");
