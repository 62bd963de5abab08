"use strict";
// Sorting, search and the values under the pointer. The page can be read without them.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const fold = (text) => text.normalize("NFC").toLowerCase().trim();
const folded = data.modes.map((mode) => mode.labels.map(fold));
const components = [...byId("components").children].map((card, place) => ({
  card,
  row: byId(`row-${card.dataset.number}`),
  entries: data.entries[card.dataset.number],
  weight: -place, // The page starts with the heaviest.
  concentration: Number(card.dataset.concentration),
  burstiness: Number(card.dataset.burstiness),
  match: 0,
}));
const MOST_MATCHES = 4;

function valueText(value, shares) {
  const number = shares ? 100 * value : value;
  return String(Number(number.toPrecision(number >= 99.5 ? 3 : 2))).replace("-", "−") + (shares ? "%" : "");
}

function isolated(text) {
  const element = document.createElement("bdi");
  element.textContent = text.length > 80 ? `${text.slice(0, 53)}…${text.slice(-26)}` : text;
  return element;
}

// A whole label hides partial matches, or port 23 would drown in 123, 2300 and 2023-01-01.
function wantedLabels(query, onlyMode) {
  const searched = folded.map((labels, mode) => (onlyMode === "" || Number(onlyMode) === mode ? labels : []));
  const whole = searched.some((labels) => labels.includes(query));
  const wanted = searched.map((labels) => labels.map((label) => (whole ? label === query : label.includes(query))));
  return { whole, wanted };
}

function matchesOf(component, wanted) {
  const matches = [];
  component.entries.forEach((pairs, mode) => {
    for (let at = 0; at < pairs.length; at += 2) {
      if (wanted[mode][pairs[at]]) matches.push({ mode: data.modes[mode], label: pairs[at], value: pairs[at + 1] });
    }
  });
  return matches.sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
}

function showMatches(element, matches) {
  const parts = matches.slice(0, MOST_MATCHES).flatMap(({ mode, label, value }, place) => [
    place ? " · " : "", isolated(mode.name), " ", isolated(mode.labels[label]), ` (${valueText(value, data.shares)})`,
  ]);
  if (matches.length > MOST_MATCHES) parts.push(` and ${matches.length - MOST_MATCHES} more`);
  element.replaceChildren(...parts);
  element.hidden = !matches.length;
}

function search() {
  const query = fold(byId("search").value);
  const { whole, wanted } = wantedLabels(query, byId("mode").value);
  for (const component of components) {
    const matches = query ? matchesOf(component, wanted) : [];
    component.match = matches.reduce((sum, { value }) => sum + (data.shares ? value : value * value), 0);
    for (const element of [component.card, component.row]) {
      element.hidden = query !== "" && !matches.length;
      showMatches(element.querySelector(".matches"), matches);
    }
  }
  const shown = components.filter(({ card }) => !card.hidden).length;
  const what = whole ? "this label" : "a label that holds this text";
  byId("status").textContent = query ? `${shown} of ${components.length} with ${what} among their largest` : "";
  byId("index").hidden = !shown;
}

function sort() {
  const key = byId("sort").value;
  const sorted = [...components].sort((a, b) => b[key] - a[key] || b.weight - a.weight);
  if (sorted.every(({ card }, place) => byId("components").children[place] === card)) return;
  byId("components").append(...sorted.map(({ card }) => card));
  byId("index").querySelector("tbody").append(...sorted.map(({ row }) => row));
}

// A path is a list of steps: a level, and how far to the right it holds.
function levelAt(path, x) {
  for (const [, level, end] of path.getAttribute("d").matchAll(/V(-?\d+)H([\d.]+)/g)) {
    if (Number(end) > x) return -level;
  }
  return 0;
}

function pointedText(plot, x) {
  const names = data.modes[plot.parentElement.dataset.mode].columns;
  const box = plot.getBoundingClientRect();
  const column = Math.floor(((x - box.left) / box.width) * names.length);
  // Where columns are thinner than a pixel, the pointer means the tallest one near it.
  const reach = Math.floor((2 * names.length) / box.width);
  let best = { column, level: 0 };
  for (let near = column - reach; near <= column + reach; near++) {
    for (const path of plot.querySelectorAll(".above, .below")) {
      const level = near < 0 ? 0 : levelAt(path, near + 0.5);
      if (Math.abs(level) > Math.abs(best.level)) best = { column: near, level };
    }
  }
  const value = best.level ? valueText(best.level * plot.dataset.unit, "shares" in plot.dataset) : "about 0";
  return names[best.column] ? `${names[best.column]}: ${value}` : "";
}

function showTip(event) {
  const tip = byId("tip");
  const plot = event.target.closest?.(".panel .plot");
  tip.textContent = plot ? pointedText(plot, event.clientX) : "";
  tip.hidden = !tip.textContent;
  if (tip.hidden) return;
  tip.style.left = "0";
  const room = document.documentElement.clientWidth - tip.offsetWidth - 4;
  tip.style.left = `${Math.max(4, Math.min(event.clientX + 10, room))}px`;
  tip.style.top = `${event.clientY - 32}px`;
}

byId("controls").addEventListener("input", () => {
  search();
  sort();
  // What was asked for is now at the top of the list, which may be far above.
  const top = byId("controls").previousElementSibling.getBoundingClientRect().bottom;
  if (top < 0) scrollBy(0, top);
});
byId("sort").addEventListener("change", sort);
document.addEventListener("pointermove", showTip);
document.addEventListener("pointerdown", showTip);
document.addEventListener("scroll", () => (byId("tip").hidden = true));
byId("controls").hidden = false;
// A browser may bring back the controls' old values when the page is loaded again.
addEventListener("pageshow", () => {
  search();
  sort();
});
