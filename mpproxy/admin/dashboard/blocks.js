// Lists, makes and lifts blocks. The token stays in its field, and is stored nowhere.

import { TokenError, change, read, repeat } from "./api.js";
import { byId, h, onButton, table, update } from "./dom.js";
import { count, date, list, span } from "./format.js";
import { refreshLookup } from "./lookup.js";

const MOST_BLOCKS = 20;

export function startBlocks() {
  byId("block").addEventListener("submit", (event) => {
    event.preventDefault();
    block();
  });
  byId("find-block").addEventListener("input", refreshBlocks);
  onButton("target", ({ target }) => {
    byId("targets").value = target;
    byId("targets").focus();
  });
  onButton("lift", lift);
  repeat(refreshBlocks, 1000, 5000);
}

/** Offers the listed sites, and keeps one that has been chosen, so that a block never widens by itself. */
export function offerSites(hosts) {
  const select = byId("block-site");
  if (select === document.activeElement) return;
  const chosen = select.value;
  const values = [...new Set(["", chosen, ...hosts])].sort();
  update(select, values.map((host) => Object.assign(h("option", { "data-key": host }, host || "every site"), { value: host })));
  select.value = chosen;
}

async function block() {
  const targets = byId("targets").value.split(/[\s,]+/).filter(Boolean);
  const order = { targets, for: byId("duration").value, site: byId("block-site").value, reason: byId("reason").value };
  const answer = await send("POST", order);
  if (!answer) return;
  byId("targets").value = byId("reason").value = "";
  say("", `Blocked ${list(answer.blocked.map((each) => each.target))}.`);
}

async function lift({ lift: target, site }) {
  const answer = await send("DELETE", { targets: [target], site, exact: true });
  if (!answer) return;
  say("", answer.unblocked.length ? `Lifted the block on ${target}.` : `The block on ${target} had already ended.`);
  byId("block-result").focus(); // The button is about to go.
}

async function send(method, order) {
  try {
    return await change(method, "blocks", order, byId("token").value.trim());
  } catch (error) {
    say("bad", error.message);
    if (error instanceof TokenError) byId("token").focus();
    return null;
  } finally {
    refreshBlocks();
    refreshLookup();
  }
}

function say(level, text) {
  byId("block-result").className = level;
  update(byId("block-result"), text);
}

async function refreshBlocks() {
  const input = byId("find-block");
  const find = input.value;
  const answer = await read("blocks", { newest: MOST_BLOCKS, find }).catch(() => null);
  if (!answer || find !== input.value) return; // The headline says when there is no answer.
  const { blocks, total } = answer;
  input.hidden = total <= MOST_BLOCKS && !find && input !== document.activeElement;
  const caption = total > blocks.length ? `The newest ${blocks.length} of ${count(total, "block")}` : "In force";
  update(byId("block-list"), blocks.length
    ? table(caption, ["Target", "Ends", ""], blocks.map(row))
    : h("p", { class: "note" }, find ? "No block has that in it." : "No block is in force, apart from any in the configuration file."));
}

function row({ target, site, expires, reason }) {
  const where = site ?? "every site";
  return [
    `${target} ${where}`,
    [h("span", { class: "sender" }, target), h("small", {}, reason ? `${where} · ${reason}` : where)],
    h("time", { title: expires && date(expires) }, expires ? `in ${span(Math.max(expires - Date.now() / 1000, 0))}` : "never"),
    h("button", { "data-lift": target, "data-site": site, "aria-label": `Lift the block on ${target} at ${where}` }, "Lift"),
  ];
}
