// The Topics view.

import * as charted from "./charted.js";
import { button, byId, keepRows, make, show, tableRow } from "./dom.js";
import { repeat, request } from "./server.js";
import { ago, fieldName, rounded, whole } from "./words.js";

const PICTURES_UNASKED = 4;
const FIELDS_IN_SIGHT = 2;
const PAUSE = 150;

const pictureChoices = new Map();
let latest = { topics: [] };
let pictures = [];

export function render(state) {
  latest = state;
  const offered = state.topics.filter((topic) => topic.picture);
  const chosen = offered.filter((topic, index) => pictureChoices.get(topic.name) ?? index < PICTURES_UNASKED);
  pictures = keepRows(byId("pictures"), chosen, (topic) => topic.name, pictureCard);
  keepRows(byId("topics"), state.topics, (topic) => topic.name, topicRow);
  byId("topics-table").hidden = !state.topics.length;
  const more = state.topic_count - state.topics.length;
  const none = byId("filter").value ? "No topic has that in its name." : "Nothing has been published yet.";
  show(byId("topics-note"), more ? `And ${whole(more)} more; use the filter.` : state.topic_count ? "" : none);
}

function toggle(label, about, isOn, change) {
  const element = button(label, () => {
    change();
    render(latest);
  });
  Object.assign(element, { ariaLabel: `${label} ${about}`, title: label });
  return { element, update: () => (element.ariaPressed = String(isOn())) };
}

function topicRow({ name }) {
  const row = tableRow(["name", "number", "", "short faint", ""], (topic) => [
    name,
    topic.has_publisher ? (topic.rate === null ? "" : topic.rate < 10 ? rounded(topic.rate, 2) : whole(Math.round(topic.rate))) : "no publisher",
    topic.value ?? "",
    topic.value === undefined ? "no value yet" : ago(topic.age) || "now",
    undefined,
  ]);
  const [inSight, folded] = [make("div", "buttons"), make("div", "buttons")];
  const fold = make("details", "", make("summary", "", "Fields"), folded);
  row.cells.at(-1).replaceWith(inSight, fold);
  const isPictured = () => pictures.some((each) => each.name === name);

  function choice(path) {
    if (path === "picture") return toggle("Picture", `of ${name}`, isPictured, () => pictureChoices.set(name, !isPictured()));
    const key = [name, ...path];
    return toggle(`Trend ${fieldName(path)}`.trim(), `of ${name}`, () => charted.has(key), () => charted.toggle(key));
  }

  return {
    element: row.element,
    update(topic) {
      row.update(topic);
      const fields = topic.fields ?? [];
      fold.hidden = fields.length <= FIELDS_IN_SIGHT;
      keepRows(inSight, [...(topic.picture ? ["picture"] : []), ...(fold.hidden ? fields : [])], JSON.stringify, choice);
      keepRows(folded, fold.open && !fold.hidden ? fields : [], JSON.stringify, choice);
      fold.ontoggle = () => this.update(topic);
    },
  };
}

function pictureCard({ name }) {
  const canvas = Object.assign(make("canvas"), { role: "img", ariaLabel: `Picture of ${name}` });
  const age = make("span", "faint short");
  return {
    name,
    element: make("figure", "", make("figcaption", "line", make("strong", "", name), age), canvas),
    update: (topic) => show(age, ago(topic.age)),
    async refresh() {
      try {
        const image = await createImageBitmap(await (await request("picture", { topic: name })).blob());
        Object.assign(canvas, { width: image.width, height: image.height });
        canvas.classList.toggle("strip", Math.max(image.width / image.height, image.height / image.width) > 6);
        canvas.getContext("2d").drawImage(image, 0, 0);
        image.close();
      } catch {
        canvas.getContext("2d").clearRect(0, 0, canvas.width, canvas.height);
      }
    },
  };
}

repeat(async () => {
  if (byId("topics-view").hidden || document.body.classList.contains("stale")) return;
  for (const picture of pictures) await picture.refresh();
}, PAUSE);
