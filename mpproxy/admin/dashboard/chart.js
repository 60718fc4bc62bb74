// A line chart. Only the lines are SVG, so that the labels keep their size on a narrow screen.

import { h } from "./dom.js";
import { number, span } from "./format.js";

const SIZE = 1000; // The width and the height, in the SVG's own units.

/** Each line is `{ name, label, kind }`, where `name` is a key of the points and `kind` is a CSS class. */
export function chart(title, points, lines, scale = 1) {
  const highest = Math.max(1, ...lines.flatMap(({ name }) => points.map((point) => (point[name] ?? 0) * scale)));
  const step = 10 ** Math.floor(Math.log10(highest));
  const top = step * [1, 2, 3, 4, 6, 8, 10].find((factor) => factor * step >= highest);
  const spanS = Math.max(60, points.length - 1);
  const x = (place) => (SIZE * (1 - (points.length - 1 - place) / spanS)).toFixed(1);
  const y = (value) => (SIZE * (1 - (value * scale) / top)).toFixed(1);

  function paths({ name, kind }) {
    if (!points.some((point) => point[name])) return [];
    const d = points.map((point, place) => {
      if (point[name] == null) return "";
      return `${points[place - 1]?.[name] == null ? "M" : "L"}${x(place)} ${y(point[name])}`;
    }).join("");
    const isWhole = kind !== "capacity" && points.every((point) => point[name] != null);
    return [
      isWhole && h("path", { "data-key": `${name} area`, class: `area ${kind}`, d: `${d}V${SIZE}H${x(0)}Z` }),
      h("path", { "data-key": name, class: `line ${kind}`, d }),
    ];
  }

  function figure({ name, label, kind }) {
    const latest = points.at(-1)?.[name];
    return h("div", { "data-key": name, class: `figure ${kind} ${latest ? "" : "zero"}` },
      h("dt", {}, label),
      h("dd", {}, latest == null ? "–" : number(latest * scale)));
  }

  const description = `${title}, over the last ${span(spanS)}. The highest was ${number(highest)}.`;
  return h("figure", { "data-key": title },
    h("figcaption", {}, title),
    h("dl", {}, lines.map(figure)),
    h("div", { class: "plot", role: "img", "aria-label": description },
      h("div", { class: "y" }, [top, top / 2, 0].map((value) => h("span", {}, number(value)))),
      h("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" }, lines.toReversed().map(paths)),
      h("div", { class: "x" },
        h("span", {}, `${span(spanS)} earlier`),
        h("span", { class: "if-fresh" }, "now"),
        h("span", { class: "if-stale" }, "last answer"))));
}
