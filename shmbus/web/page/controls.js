// Beside every view: the controllers, and the set points.

import { button, byId, keepRows, make, show } from "./dom.js";
import { act, tell } from "./server.js";

const STATES = {
  run: ["running", ""],
  config: ["stopped", "warning"],
  paused: ["paused", "warning"],
  exception: ["fault", "error"],
  stalled: ["silent", "error"],
  dead: ["dead", "error"],
  down: ["down", "error"],
};
const VERBS = {
  start: ["Start", ["config"], (name) => `Start ${name}? Its outputs may switch on at once.`],
  stop: ["Stop", ["run", "paused"], (name) => `Stop ${name}? Its outputs go safe, and its latches are dropped.`],
  reset: ["Reset", ["run", "paused", "config", "exception"], (name) => `Reset ${name}? It stops, and drops its fault, latches and forces.`],
};

let rights = {};

export function render(state) {
  rights = state;
  byId("controllers-panel").hidden = !state.controllers.length;
  keepRows(byId("controllers"), state.controllers, (each) => each.name, controllerCard);
  const takesOthers = state.may_set && state.set_patterns.length > 0;
  byId("set-points-panel").hidden = !(state.set_points.length || takesOthers);
  keepRows(byId("set-points"), state.set_points, (each) => each.topic, setPointCard);
  byId("other-set-point").hidden = !takesOthers;
  byId("other-set-point").elements.topic.placeholder = state.set_patterns.join(", ");
  byId("operator-panel").hidden = !state.may_control;
  const onlyReads = state.may_control || state.may_set ? "" : "This page only reads.";
  show(byId("rights"), state.lacks_token ? `${onlyReads} To act, open the address that the server printed, with its token.` : onlyReads);
}

// Not `confirm`, which would freeze the page while it still looks live.
function isConfirmed(question, answer) {
  const dialog = byId("question");
  show(byId("question-text"), question);
  show(byId("question-yes"), answer);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

function controllerCard({ name }) {
  const state = make("span");
  const controls = Object.entries(VERBS).map(([verb, [label, states, question]]) => {
    const control = button(label, async () => {
      if (await isConfirmed(question(name), label)) act("control", { controller: name, verb });
    });
    control.ariaLabel = `${label} ${name}`;
    return { control, states };
  });
  const buttons = make("div", "buttons", ...controls.map((each) => each.control));
  return {
    element: make("div", "card", make("div", "line", make("strong", "", name), state), buttons),
    update(controller) {
      const [word, severity] = STATES[controller.state];
      show(state, word, `tag ${severity}`);
      buttons.hidden = !rights.may_control;
      for (const { control, states } of controls) control.disabled = !states.includes(controller.state);
    },
  };
}

// A slip such as 12,5 must not go out as text.
function valueOf(typed) {
  if (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(typed)) {
    const isExact = /[.e]/i.test(typed) || Number.isSafeInteger(Number(typed));
    return isExact && Number.isFinite(Number(typed)) ? Number(typed) : undefined;
  }
  if (/^(true|false)$/i.test(typed)) return typed.toLowerCase() === "true";
  return /^".*"$/.test(typed) ? typed.slice(1, -1) : undefined;
}

async function set(submit, topic, input) {
  submit.preventDefault();
  const value = valueOf(input.value.trim());
  if (value === undefined) tell(`Nothing was sent. Write a number such as 12.5, true, false, or "text in quotes".`, true);
  else if (await act("set", { topic, value })) input.value = "";
}

function setPointCard({ topic }) {
  const value = make("span");
  const input = Object.assign(make("input"), { ariaLabel: topic, placeholder: "New value", required: true });
  const entry = make("div", "entry", input, Object.assign(make("button", "", "Set"), { ariaLabel: `Set ${topic}` }));
  const element = make("form", "card", make("div", "line", make("strong", "", topic), value), entry);
  element.onsubmit = (submit) => set(submit, topic, input);
  return {
    element,
    update(point) {
      show(value, point.value ?? "not set", point.value === null ? "faint short" : point.value.length < 12 ? "short" : "");
      entry.hidden = !rights.may_set;
    },
  };
}

byId("other-set-point").onsubmit = (submit) => {
  const { topic, value } = submit.target.elements;
  set(submit, topic.value.trim(), value);
};
byId("operator").value = localStorage.operator ?? "";
byId("operator").oninput = () => (localStorage.operator = byId("operator").value);
