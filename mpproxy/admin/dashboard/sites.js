// The list of sites, with the worst first.

import { byId, h, update } from "./dom.js";
import { count, number, sum } from "./format.js";
import { STATES } from "./headline.js";

export const MOST_SITES = 8;
const LEVELS = { bad: "in trouble", warning: "with a warning", good: "calm", unknown: "idle or unknown" };

export const badge = ({ level, state }) => h("span", { class: `badge ${level}` }, state === "unknown" ? state : STATES[state] ?? state);

export function showSites(status, shown) {
  const total = sum(Object.values(status.levels));
  const find = byId("find-site");
  const sites = status.sites.filter((site) => site.host.includes(find.value.trim().toLowerCase()));
  byId("sites").hidden = total < 2;
  find.hidden = total <= MOST_SITES && !find.value;
  const counts = Object.keys(LEVELS).filter((level) => status.levels[level]);
  update(byId("site-counts"), counts.map((level) => `${number(status.levels[level])} ${LEVELS[level]}`).join(" · "));
  update(byId("site-list"), sites.map((site) => row(site, site === shown)));
  const more = total > sites.length && `The worst come first. Search to see the ${count(total - sites.length, "other")}.`;
  update(byId("more-sites"), find.value ? !sites.length && "No site has that in its name." : more);
}

function row({ host, condition, per_second: rates }, isShown) {
  return h("li", { "data-key": host },
    h("a", { href: `#${encodeURIComponent(host)}`, "aria-current": isShown && "true" },
      h("strong", {}, host),
      badge(condition),
      h("span", { class: "text" }, condition.text),
      h("span", { class: "rate" }, `${number(rates.served)} served a second`)));
}
