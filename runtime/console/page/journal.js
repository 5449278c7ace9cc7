// The audit trail, and the events that operators have been told of.

import { get, paced } from "./api.js";
import { h, row, section, show, table } from "./dom.js";
import { clock, MODES, number, sentence } from "./words.js";

const MOST = 100;
const cell = (value) =>
  typeof value === "number" ? number(value, 7) : Object.hasOwn(MODES, value) ? MODES[value] : (value ?? "");

function listing(holder, title, path, head, cells) {
  let before = null;
  const refresh = paced(2000, async () => {
    const go = (to) => () => ((before = to), refresh(true));
    try {
      const found = (await get(`api/${path}`, { most: MOST, before }))[path];
      const rows = found.map((own) => row({}, h("time", {}, clock(own.time, { day: true })), ...cells(own)));
      const older = h("button", { disabled: found.length < MOST, onclick: go(found.at(-1)?.id) }, "Older");
      const latest = h("button", { disabled: before == null, onclick: go(null) }, "Latest");
      show(
        holder,
        section(
          title,
          rows.length ? table(title, ["When", ...head], rows) : h("p", {}, "Nothing yet."),
          h("p", { class: "buttons" }, older, latest),
        ),
      );
    } catch (error) {
      show(holder, section(title, h("p", { class: "problem" }, sentence(error.message))));
    }
  });
  return refresh;
}

export function journalPage(main) {
  const [audit, events] = [h("div"), h("div")];
  main.append(h("h1", {}, "Journal"), h("div", { class: "halves" }, audit, events));
  const parts = [
    listing(audit, "Who changed what", "audit", ["Who", "Loop", "What", "Was", "Now", "Comment"], (own) => [
      [own.user, h("p", { class: "quiet" }, own.origin)],
      own.loop,
      `${own.action} ${own.subject}`,
      cell(own.old),
      cell(own.new),
      own.comment,
    ]),
    listing(events, "Events", "events", ["Loop", "What"], (own) => [
      own.loop,
      own.level === "info" ? own.text : h("b", {}, own.text),
    ]),
  ];
  return () => parts.forEach((refresh) => refresh());
}
