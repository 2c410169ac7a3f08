// Numbers and times, for people.

export const whole = (number) => number.toLocaleString("en");

export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

export function rounded(number, digits = 6) {
  if (number === null || number === undefined) return "no value";
  const size = Math.abs(number);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return Number(number.toPrecision(digits)).toExponential();
  return String(size >= 10 ** digits ? Math.round(number) : Number(number.toPrecision(digits)));
}

export function clock(seconds, decimals = 0) {
  const fraction = decimals ? (seconds % 1).toFixed(decimals) : "0";
  const date = new Date((Math.floor(seconds) + Number(fraction[0])) * 1000);
  return date.toTimeString().slice(0, 8) + fraction.slice(1);
}

// With its day, unless that is today.
export function moment(seconds, decimals = 0) {
  const date = new Date(seconds * 1000);
  const isToday = date.toDateString() === new Date().toDateString();
  return (isToday ? "" : `${date.toLocaleDateString("sv")} `) + clock(seconds, decimals);
}

export function duration(seconds) {
  if (seconds < 1) return `${rounded(seconds * 1000, 3)} ms`;
  if (seconds < 60) return `${rounded(seconds, 2)} s`;
  return seconds < 3600 ? `${rounded(seconds / 60, 2)} min` : `${rounded(seconds / 3600, 2)} h`;
}

// Nothing for a value that is fresh.
export const ago = (age) => (age >= 2 ? `${duration(Math.floor(age))} ago` : "");

export function fieldName(path) {
  return path.map((key, index) => (typeof key === "number" ? `[${key}]` : index ? `.${key}` : key)).join("");
}
