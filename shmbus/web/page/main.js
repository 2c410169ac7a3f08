// The frame: which view shows, the counts that are always in sight, and whether any of it is live.

import * as alarms from "./alarms.js";
import * as charted from "./charted.js";
import * as controls from "./controls.js";
import { byId, show, showIfAny } from "./dom.js";
import * as plant from "./plant.js";
import { Refusal, ask, repeat } from "./server.js";
import * as topics from "./topics.js";
import * as trends from "./trends.js";
import { clock, counted, moment, whole } from "./words.js";

const VIEWS = { alarms, trends, topics, plant };
const PAUSE = 400;
const STALE_AFTER = 3000;

let bus = "shmbus";
let shownTime = null;
let staleTimer;

const currentView = () => (Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : "alarms");

async function poll() {
  const view = currentView();
  const asked = performance.now();
  let state;
  try {
    state = await ask("state", { view, filter: byId("filter").value });
  } catch (error) {
    goStale(error instanceof Refusal ? `The server says: ${error.message}.` : "The server does not answer.");
    return;
  }
  show(byId("bus"), (bus = state.bus));
  charted.follow(state);
  if (view === "trends") trends.render(); // history is worth most just after the plant has gone
  if (state.absence) goStale(`Bus ${bus} is out of reach: ${state.absence}.`);
  else if (view === currentView() && !document.hidden) render(state, view, asked);
}

function render(state, view, asked) {
  shownTime = state.time;
  controls.render(state);
  byId(`${view}-view`).hidden = false;
  VIEWS[view].render(state);
  showCounts(state);
  document.body.classList.remove("stale");
  showIfAny(byId("lost"), "");
  clearTimeout(staleTimer);
  staleTimer = setTimeout(() => goStale("The server is slow to answer."), asked + STALE_AFTER - performance.now());
}

function showCounts({ alarms: listed, alarm_count: count, unacknowledged, finding_count: findings, time }) {
  const gravest = listed.find((alarm) => alarm.state !== "acknowledged") ?? listed[0];
  const waiting = count ? (unacknowledged ? `, ${whole(unacknowledged)} to acknowledge` : ", acknowledged") : "";
  showAlarmCount(count ? counted(count, "alarm") : "No alarms", waiting, `${gravest?.severity ?? ""} ${unacknowledged ? "" : "seen"}`);
  showIfAny(byId("finding-count"), findings ? counted(findings, "finding") : "");
  show(byId("clock"), `Live ${clock(time)}`);
  document.title = `${count ? `(${count}) ` : ""}${bus}`;
}

function showAlarmCount(listed, waiting, look) {
  show(byId("listed"), listed);
  show(byId("to-acknowledge"), waiting);
  byId("alarm-count").className = `badge ${look}`;
}

function goStale(why) {
  clearTimeout(staleTimer);
  document.body.classList.add("stale");
  const age = shownTime ? ` What you see is from ${moment(shownTime)}.` : "";
  showIfAny(byId("lost"), `Not live. ${why}${age} The page keeps trying.`);
  showAlarmCount("Alarms unknown", "", "warning");
  showIfAny(byId("finding-count"), "");
  show(byId("clock"), "Not live");
  document.title = `Not live: ${bus}`;
}

// A view stays hidden until it has been filled anew. Trends are history, and true at any time.
function switchView() {
  for (const name of Object.keys(VIEWS)) {
    byId(`${name}-view`).hidden = !(name === currentView() && name === "trends");
    const link = document.querySelector(`nav a[href="#${name}"]`);
    if (name === currentView()) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
}

const pollNow = repeat(poll, PAUSE);
switchView();
addEventListener("hashchange", () => {
  switchView();
  pollNow();
});
document.addEventListener("acted", pollNow);
byId("filter").addEventListener("input", pollNow);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) return;
  goStale("This tab was hidden.");
  document.title = bus;
});
