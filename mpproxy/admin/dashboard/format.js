// Numbers, lists and times, as words.

export const MBIT = 8e-6; // From bytes a second.

export function number(value) {
  if (value > 0 && value < 0.05) return "<0.1";
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export const percent = (fraction) => (fraction > 0 && fraction < 0.005 ? "<1%" : `${Math.round(100 * fraction)}%`);
export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`;
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const clock = (ms) => new Date(ms).toLocaleTimeString();
export const date = (unixS) => new Date(1000 * unixS).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export function list(names, most = 3) {
  const shown = names.length > most + 1 ? [...names.slice(0, most), `${number(names.length - most)} others`] : names;
  return new Intl.ListFormat("en-GB").format(shown);
}

export function span(seconds) {
  const [unit, unitS] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.round(seconds / unitS)} ${unit}`;
}
