// The Alarms view.

import { button, byId, keepRows, make, show, showIfAny, tableRow } from "./dom.js";
import { send, tell } from "./server.js";
import { counted, moment, whole } from "./words.js";

const STATES = { active: "active", returned: "returned, not acknowledged", acknowledged: "active, acknowledged" };
const SETTLING = 700;

let waiting = [];
let mayControl = false;

export function render(state) {
  mayControl = state.may_control;
  keepRows(byId("alarms"), state.alarms, nameOf, alarmRow);
  const more = state.alarm_count - state.alarms.length;
  const none = state.controllers.length ? "No alarms." : "No alarms: there is no controller to raise one.";
  show(byId("alarms-note"), more ? `And ${whole(more)} more.` : state.alarm_count ? "" : none);

  const before = waiting.map(nameOf);
  waiting = state.alarms.filter((alarm) => alarm.state !== "acknowledged" && alarm.is_reachable);
  byId("acknowledge-all").hidden = !mayControl || waiting.length < 2;
  if (waiting.some((alarm) => !before.includes(nameOf(alarm)))) holdBack(byId("acknowledge-all"));

  byId("blind").hidden = !state.blind.length;
  if (byId("blind").dataset.events !== state.blind.join()) {
    byId("blind").dataset.events = state.blind.join();
    byId("blind").replaceChildren(make("span", "tag warning", "blind"), ` No reading for ${state.blind.join(", ")}`);
  }

  keepRows(byId("journal"), state.journal, (entry) => entry.id, journalRow);
  byId("journal-table").hidden = !state.journal.length;
  byId("journal-note").hidden = state.journal.length > 0;
}

const nameOf = ({ controller, event }) => JSON.stringify([controller, event]);

// The button is about to go, so the Tab key starts again from the top of the list.
async function acknowledge(alarms) {
  byId("alarms-heading").focus({ preventScroll: true });
  const outcomes = [];
  for (const { controller, event, count, since } of alarms) {
    outcomes.push(await send("acknowledge", { controller, event, count, since, by: byId("operator").value }));
  }
  const refused = outcomes.filter((each) => !each.isDone).map((each) => each.words);
  if (alarms.length === 1) tell(outcomes[0].words, refused.length > 0);
  else if (refused.length) tell(`${refused.length} of ${alarms.length} failed: ${refused.slice(0, 3).join("; ")}`, true);
  else tell(`${counted(alarms.length, "alarm")} are acknowledged`);
}

// What has just changed under a finger must not take its tap.
function holdBack(control) {
  control.ariaDisabled = "true";
  clearTimeout(control.settling);
  control.settling = setTimeout(() => (control.ariaDisabled = null), SETTLING);
}

const unlessHeldBack = (work) => (click) => click.currentTarget.ariaDisabled || work();

byId("acknowledge-all").onclick = unlessHeldBack(() => acknowledge(waiting));

function alarmRow(shown) {
  const name = `${shown.controller}.${shown.event}`;
  const [severity, state, first, blind, frozen] = [0, 0, 0, 0, 0].map(() => make("span", "tag"));
  const why = make("div", "faint");
  const control = button("Acknowledge", unlessHeldBack(() => acknowledge([shown])));
  control.ariaLabel = `Acknowledge ${name}`;
  const words = make("div", "", make("strong", "", name), " ", state, first, blind, frozen, why);
  const element = make("li", "", severity, words, control);
  return {
    element,
    update(alarm, hasMoved) {
      // One that chatters is not held back each time, or it could never be acknowledged.
      if (hasMoved || (alarm.count !== shown.count && shown.since < alarm.since - 5)) holdBack(control);
      shown = alarm;
      const isSeen = alarm.state === "acknowledged";
      element.className = `alarm ${alarm.severity} ${isSeen ? "seen" : ""}`;
      show(severity, alarm.severity, `tag ${alarm.severity} ${alarm.state === "active" ? "" : "seen"}`);
      show(state, STATES[alarm.state]);
      showIfAny(first, alarm.first ? "first out" : "");
      showIfAny(blind, alarm.blind ? "blind" : "", "tag warning");
      showIfAny(frozen, alarm.frozen ? "controller not running" : "");
      const times = alarm.count > 1 ? `activation ${whole(alarm.count)}` : "";
      const cause = alarm.context || (alarm.value && `value ${alarm.value}`);
      show(why, [moment(alarm.since), cause, times].filter(Boolean).join(" · "));
      control.hidden = isSeen || !mayControl || !alarm.is_reachable;
    },
  };
}

function journalRow() {
  return tableRow(["short", "short", "name", ""], (entry) => [
    moment(entry.time, 3),
    entry.severity === "info" ? entry.kind : [entry.severity, `${entry.severity} seen`],
    entry.topic,
    [entry.words, entry.count > 1 ? `${whole(entry.count)} times in a row` : ""].filter(Boolean).join(" · "),
  ]);
}
