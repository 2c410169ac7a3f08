// The Plant view.

import { byId, keepRows, make, show, tableRow } from "./dom.js";
import { whole } from "./words.js";

const SEVERITIES = { stalled: "warning", down: "warning", dead: "error" };
const NEARLY_FULL = 0.8;

const state = (word) => [word, SEVERITIES[word]];

export function render({ findings, links, participants }) {
  keepRows(byId("findings"), [...findings.entries()], ([index]) => index, findingRow);
  byId("findings-note").hidden = findings.length > 0;
  keepRows(byId("links"), links, (link) => link.id, linkRow);
  byId("links-table").hidden = !links.length;
  byId("links-note").hidden = links.length > 0;
  keepRows(byId("participants"), participants, (each) => each.id, participantRow);
}

function findingRow() {
  const words = make("span");
  return {
    element: make("li", "", make("span", "tag warning", "finding"), " ", words),
    update: ([, finding]) => show(words, finding),
  };
}

function linkRow() {
  const row = tableRow(["", "name", "short", "number", "number"], (link) => [
    undefined,
    `→ ${link.to}`,
    state(link.state),
    link.fullness >= NEARLY_FULL ? [`${whole(link.backlog)}, nearly full`, "warning"] : whole(link.backlog),
    link.missed ? [whole(link.missed), "error"] : "0",
  ]);
  return {
    element: row.element,
    update(link) {
      row.update(link);
      const nobody = { name: "nobody", topics: link.patterns ? `it waits for ${link.patterns}` : "" };
      keepRows(row.cells[0], link.from.length ? link.from : [nobody], JSON.stringify, senderLine);
    },
  };
}

function senderLine({ name, via, topics }) {
  return { element: make("div", "", make("strong", "", name), via ? ` via ${via}: ` : ": ", make("span", "faint", topics)), update() {} };
}

function participantRow() {
  return tableRow(["name", "", "short", "number", "number", "number"], (each) => [
    each.name,
    each.role.replaceAll("+", ", "),
    state(each.state),
    each.pid,
    each.cpu_percent === null ? "" : `${Math.round(each.cpu_percent)}%`,
    each.memory_bytes === null ? "" : `${whole(Math.round(each.memory_bytes / 2 ** 20))} MiB`,
  ]);
}
