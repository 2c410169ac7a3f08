// Asking the server. The tab always asks, and only once the last answer is in, so nothing can pile up.

import { byId, show } from "./dom.js";

const PATIENCE = 5000;
const OUTCOME_SHOWN_FOR = 6000;

const token = new URLSearchParams(location.search).get("token") ?? "";
const headers = /^[\w-]+$/.test(token) ? { Authorization: `Bearer ${token}` } : {};

export class Refusal extends Error {}

export async function request(path, query = {}, options = {}) {
  const address = `/api/${path}?${new URLSearchParams(query)}`;
  const response = await fetch(address, { headers, signal: AbortSignal.timeout(PATIENCE), ...options });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: `the server answers ${response.status}` }));
  throw new Refusal(answer.error);
}

export const ask = async (path, query, options) => (await request(path, query, options)).json();

// Calls `work` again and again while the tab is in sight. The function that it returns cuts a pause short.
export function repeat(work, pause) {
  let timer, isBusy, isDue;
  async function run() {
    clearTimeout(timer);
    isDue = isBusy;
    if (isBusy || document.hidden) return;
    isBusy = true;
    try {
      await work();
    } finally {
      isBusy = false;
      timer = setTimeout(run, isDue ? 0 : pause);
    }
  }
  document.addEventListener("visibilitychange", run);
  timer = setTimeout(run);
  return run;
}

let outcomeTimer;

export function tell(text, hasFailed) {
  show(byId("outcome"), text, hasFailed ? "error" : "");
  clearTimeout(outcomeTimer);
  outcomeTimer = setTimeout(() => show(byId("outcome"), ""), OUTCOME_SHOWN_FOR * (hasFailed ? 3 : 1));
}

// Gives {isDone, words}. It is never repeated: an order that comes late is worse than none.
export async function send(path, order) {
  if (document.body.classList.contains("stale")) return { words: "Nothing was sent: the page is not live." };
  try {
    return { isDone: true, words: (await ask(path, {}, { method: "POST", body: JSON.stringify(order) })).message };
  } catch (error) {
    return { words: error instanceof Refusal ? error.message : "The server did not answer, so this may or may not be done." };
  } finally {
    document.dispatchEvent(new Event("acted"));
  }
}

export async function act(path, order) {
  const { isDone, words } = await send(path, order);
  tell(words, !isDone);
  return isDone;
}
