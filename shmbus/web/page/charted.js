// Which fields have a chart: those that the server names, as this browser's user has added to and taken from them.

import { tell } from "./server.js";

const MOST = 16;

let storage = "";
let first = [];
let choices = {};

export function follow(state) {
  first = state.trend.map((key) => JSON.stringify(key));
  if (storage === `charts of ${state.bus}`) return;
  storage = `charts of ${state.bus}`;
  choices = JSON.parse(localStorage[storage] ?? "{}");
}

function ids() {
  return [...new Set([...first, ...Object.keys(choices)])].filter((id) => choices[id] !== false).slice(0, MOST);
}

// Each is a topic, and then the way to a field.
export const all = () => ids().map((id) => JSON.parse(id));

export const has = (key) => ids().includes(JSON.stringify(key));

export function toggle(key) {
  const id = JSON.stringify(key);
  if (has(key) && !first.includes(id)) delete choices[id];
  else if (has(key) || ids().length < MOST) choices[id] = !has(key);
  else tell(`There are ${MOST} charts, which is the limit. Remove one first.`, true);
  localStorage[storage] = JSON.stringify(choices);
}
