// Everything is put on the page as text, never as markup.

const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });
const percent = (value) => `${Math.round(100 * value)}%`;

const BOTTLENECKS = {
  origin: {
    title: "The origin", unit: "busy workers", scale: 1, flow: "Requests a second",
    lines: [["served", "served", "good"], ["refused", "refused", "bad"], ["redirected", "redirected", "faint"]],
  },
  link: {
    title: "The link", unit: "Mbit/s", scale: 8e-6, flow: "Packets a second",
    lines: [["packets_sent", "sent", "good"], ["packets_dropped", "dropped", "bad"]],
  },
};

function make(tag, attributes, ...children) {
  const isSvg = ["svg", "path", "line", "text"].includes(tag);
  const node = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

async function ask(path) {
  const response = await fetch(new URL(`api/v1/${path}`, location.origin + location.pathname));
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function chart(title, points, lines, scale = 1) {
  const [left, width, height] = [40, 520, 100];
  const highest = Math.max(1e-3, ...lines.flatMap(([name]) => points.map((point) => (point[name] ?? 0) * scale)));
  const step = 10 ** Math.floor(Math.log10(highest));
  const top = step * [1, 2, 4, 6, 10].find((factor) => factor * step >= highest);
  const now = points.at(-1)?.time ?? 0;
  const span = Math.max(60, now - (points[0]?.time ?? now));
  const y = (value) => 8 + height * (1 - value / top);
  const svg = make("svg", { viewBox: `0 0 ${left + width} ${height + 24}`, role: "img", "aria-label": title });
  for (const value of [0, top / 2, top]) {
    svg.append(make("line", { x1: left, x2: left + width, y1: y(value), y2: y(value) }));
    svg.append(make("text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, number(value)));
  }
  svg.append(make("text", { x: left, y: height + 22 }, `${span} s ago`));
  svg.append(make("text", { x: left + width, y: height + 22, "text-anchor": "end" }, "now"));
  const caption = make("figcaption", {}, make("span", {}, title));
  for (const [name, label, kind] of lines) {
    const steps = points.map((point, at) => point[name] == null ? "" :
      `${points[at - 1]?.[name] == null ? "M" : "L"}${left + width * (1 - (now - point.time) / span)} ${y(point[name] * scale)}`);
    svg.append(make("path", { d: steps.join(""), class: kind }));
    const latest = points.at(-1)?.[name];
    caption.append(make("span", { class: kind }, `${label} ${latest == null ? "not reached" : number(latest * scale)}`));
  }
  return make("figure", {}, caption, svg);
}

function table(heads, rows) {
  const row = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));
  return make("table", {}, row("th", heads), ...rows.map((cells) => row("td", cells)));
}

function bottleneck(name, about, points) {
  const { title, unit, scale, flow, lines } = BOTTLENECKS[name];
  const use = (each) => [
    number(each.demand * scale),
    each.share === null ? "–" : number(each.share * scale),
    make("span", { class: each.loss >= 0.05 ? "bad" : "" }, percent(each.loss)),
  ];
  const rank = (each) => [each.rank, number(each.senders), number(each.demand * scale),
    each.demand ? make("span", { class: each.served < 0.9 * each.demand ? "bad" : "" }, percent(each.served / each.demand)) : "–"];
  const asn = (each) => (each.asn ? `AS${each.asn}` : "unknown");
  const sender = (each) => /[.:]/.test(each.sender)
    ? make("button", { "data-address": each.sender.split("/")[0] }, each.sender) : each.sender;
  const shared = about.shared_with?.length ? `, shared with ${about.shared_with.join(", ")}` : "";
  const summary = ` ${about.is_full ? "is full" : "has room"}, with ${number(about.senders)} senders${shared}. Amounts are ${unit}.`;
  return make("section", { id: name },
    make("h2", {}, title, make("small", {}, summary)),
    chart("Load", points, [[`${name}_demand`, "demand", "asked"], [`${name}_capacity`, "capacity", "capacity"]], scale),
    chart(flow, points, lines),
    table(["Ranks", "Senders", "Demand", "Served"], about.ranks.map(rank)),
    table(["Top senders", "Rank", "AS", "Tier", "Demand", "Share", "Loss"],
      about.top_senders.map((each) => [sender(each), each.rank, asn(each), each.tier ?? "–", ...use(each)])),
    table(["Top ASes", "Senders", "Demand", "Share", "Loss"],
      about.top_ases.map((each) => [asn(each), number(each.senders), ...use(each)])));
}

function chm(status) {
  const heard = (mbox) => (mbox.heard_s_ago === null ? "never" : `${mbox.heard_s_ago} s ago`);
  return make("section", {}, make("h2", {}, "The tunnels"),
    table(["Mbox", "Heard", "MB received"], status.mboxes.map((mbox) => [mbox.address, heard(mbox), number(mbox.delivered_bytes / 1e6)])),
    table(["Packets refused", "Count"], Object.entries(status.packets_refused).map(([reason, count]) => [reason, number(count)])));
}

function headline(status, site) {
  if (!status.healthy) return ["bad", `Not healthy. Stopped: ${status.dead.join(", ")}.`];
  if (!site) return ["good", "The CHM is running."];
  const full = Object.keys(BOTTLENECKS).filter((name) => site[name]?.is_full);
  if (full.length) return ["bad", `${site.host} is under pressure. Its ${full.join(" and its ")} ${full.length > 1 ? "are" : "is"} full, and divided by ${site.policy}.`];
  return site.under_pressure ? ["bad", `${site.host} has been under pressure within the last minute.`] : ["good", `${site.host} is calm.`];
}

function notices(status, site) {
  return [
    status.dry_run && "This is a dry run. What is shown as refused or dropped has been let through.",
    status.reload_failed && "The last reload has failed. The log says why.",
    status.multipath_down.length && `Multipath does without ${status.multipath_down.join(", ")}. Run mpproxy doctor.`,
    status.fleet && !status.fleet.connected && "The fleet is out of reach. This mbox carries on alone.",
    site?.link?.trouble && `The CHM ${site.link.trouble === "silent" ? "is silent" : "has another key"}. Run mpproxy doctor.`,
    site?.origin?.waiting_room != null && `The waiting room is open, with ${number(site.origin.waiting_room)} in line.`,
    ...(site?.routes ?? []).filter((each) => each.is_full).map((each) => `The route to ${each.pool} is overloaded.`),
    ...(site?.origins_down ?? []).map((origin) => `The origin ${origin} is down.`),
    site?.per_second.failed && `The origin fails ${number(site.per_second.failed)} requests a second.`,
    ...status.sites.filter((each) => each !== site && each.under_pressure).map((each) => `${each.host} is under pressure too.`),
  ].filter(Boolean);
}

function say([kind, text]) {
  byId("state").className = kind;
  if (byId("state").textContent !== text) byId("state").textContent = text;
}

async function refresh() {
  const status = await ask("status");
  const chooser = byId("site");
  const hosts = status.sites.map((site) => site.host);
  const site = status.sites.find((each) => each.host === chooser.value) ?? status.sites[0];
  if (String(hosts) !== String([...chooser.options].map((option) => option.value))) {
    chooser.replaceChildren(...hosts.map((host) => new Option(host, host, false, host === site.host)));
  }
  chooser.hidden = hosts.length < 2;
  byId("lookup").hidden = !site;
  const { points } = site ? await ask(`history?site=${site.host}`) : {};
  const fleet = status.fleet && `${status.fleet.name}, in a fleet of ${status.fleet.others.length + 1}`;
  const counts = site && `${number(status.connections)} connections · ${number(status.blocks)} blocks · ${number(status.regulars)} regulars`;
  byId("about").textContent = [`${status.role} ${status.version}`, status.engine, counts, fleet].filter(Boolean).join(" · ");
  say(headline(status, site));
  byId("notices").replaceChildren(...notices(status, site).map((text) => make("li", {}, text)));
  const sections = Object.keys(BOTTLENECKS).filter((name) => site?.[name]).map((name) => bottleneck(name, site[name], points));
  if (site && !sections.length) sections.push(make("section", {}, chart(BOTTLENECKS.origin.flow, points, BOTTLENECKS.origin.lines)));
  byId("bottlenecks").replaceChildren(...sections, ...(status.mboxes ? [chm(status)] : []));
}

async function lookUp() {
  let lines;
  try {
    const answer = await ask(`why?address=${encodeURIComponent(byId("address").value)}`);
    const site = answer.sites.find((each) => each.host === byId("site").value);
    lines = site.reasons.map(({ reason, detail }) => make("li", {}, make("code", { class: "bad" }, reason), ` ${detail}`));
    const calm = site.is_known ? "It is not being refused." : "Nothing is held against it. No request of its own has been let in lately.";
    if (!lines.length) lines = [make("li", {}, calm)];
    const since = site.regular_since ? `, known since ${new Date(1000 * site.regular_since).toLocaleString()}` : "";
    lines.push(make("li", {}, `Its rank is ${site.rank}${since}.`));
  } catch (error) {
    lines = [make("li", { class: "bad" }, error.message)];
  }
  byId("reasons").replaceChildren(...lines);
}

byId("why").addEventListener("submit", (event) => { event.preventDefault(); lookUp(); });
// The tables are rebuilt each second, so a press may outlive its button and never become a click.
for (const kind of ["pointerdown", "click"]) {
  byId("bottlenecks").addEventListener(kind, ({ target }) => {
    if (!target.dataset.address) return;
    byId("address").value = target.dataset.address;
    lookUp().then(() => byId("lookup").scrollIntoView({ block: "nearest" }));
  });
}

(async function keepFresh() {
  await refresh().catch((error) => say(["bad", `No answer, so what follows is out of date. ${error.message}`]));
  setTimeout(keepFresh, 1000);
})();
