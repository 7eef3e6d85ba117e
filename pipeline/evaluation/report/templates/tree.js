// The tree of categories: folded, searched and sorted here, and drawn a page at a time.
// Names and terms enter the page only through textContent. Parents precede their children.
"use strict";
const PAGE = 200;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("tree-data").textContent);
const plain = (text) => text.normalize("NFKC").toLowerCase();
const share = (part, whole) => (whole ? part / whole : null);

const nodes = data.name.map((name, id) => ({
  id,
  name,
  train: data.train[id],
  test: data.test[id],
  precision: share(data.right[id], data.predicted[id]),
  recall: share(data.right[id], data.test[id]),
  terms: data.terms[id],
  children: [],
}));
const root = { children: [], depth: -1 };
for (const node of nodes) {
  node.parent = nodes[data.parent[node.id]] ?? root;
  node.depth = node.parent.depth + 1;
  node.parent.children.push(node);
}

let limit = PAGE;
let order = { key: null, sign: 1 };
let nMatches = null;

// Open as many whole levels as fit on about a screen.
function openTopLevels() {
  let level = root.children;
  for (let shown = level.length; level.length; ) {
    const below = level.flatMap((node) => node.children);
    shown += below.length;
    if (shown > 30) break;
    for (const node of level) node.open = true;
    level = below;
  }
}

// Keep the matches, the way down to them and, folded, what lies below them.
function search(query) {
  const wanted = plain(query.trim());
  for (const node of [root, ...nodes]) node.open = node.match = false;
  for (const node of wanted ? nodes : []) {
    node.searched ??= plain([node.name, ...node.terms].join("\n"));
    node.match = node.searched.includes(wanted);
    for (let above = node.parent; node.match && above && !above.open; above = above.parent) above.open = true;
  }
  for (const node of nodes) {
    node.belowMatch = node.parent.match || node.parent.belowMatch;
    node.hidden = Boolean(wanted) && !node.match && !node.open && (node.parent.open || !node.belowMatch);
  }
  nMatches = wanted ? nodes.filter((node) => node.match).length : null;
  if (!wanted) openTopLevels();
}

function sort(key) {
  const first = key === "train" || key === "test" ? -1 : 1;
  order = { key, sign: order.key === key ? -order.sign : first };
  const value = (node) => (key === "name" ? node.id : node[key]);
  const compare = (a, b) => (value(a) === null) - (value(b) === null) || order.sign * (value(a) - value(b)) || a.id - b.id;
  for (const node of [root, ...nodes]) node.children.sort(compare);
  for (const button of document.querySelectorAll("[data-sort]")) {
    const direction = order.sign > 0 ? "ascending" : "descending";
    button.parentNode.setAttribute("aria-sort", button.dataset.sort === key ? direction : "none");
  }
}

function unfolded(parent, found = []) {
  for (const node of parent.children) {
    if (node.hidden) continue;
    found.push(node);
    if (node.open) unfolded(node, found);
  }
  return found;
}

function add(parent, tag, className, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

function row(node) {
  const line = document.createElement("tr");
  line.className = node.match ? "match" : "";
  line.style.setProperty("--depth", node.depth);
  const label = add(add(line, "td", "name"), node.children.length ? "button" : "span", "node", node.name);
  if (node.children.length) {
    label.dataset.node = node.id;
    label.setAttribute("aria-expanded", node.open);
  }
  for (const key of ["train", "test"]) add(line, "td", key, node[key].toLocaleString("en"));
  for (const key of ["precision", "recall"]) {
    const known = node[key] !== null;
    add(line, "td", known && node[key] < 0.5 ? `${key} low` : key, known ? `${Math.round(100 * node[key])}%` : "–");
  }
  const terms = add(line, "td", "terms");
  for (const term of node.terms) add(terms, "bdi", "term", term);
  return line;
}

function draw() {
  const rows = unfolded(root);
  byId("tree").tBodies[0].replaceChildren(...rows.slice(0, limit).map(row));
  byId("more").hidden = rows.length <= limit;
  const matches = nMatches === null ? "" : `${nMatches.toLocaleString("en")} found. `;
  const shown = Math.min(rows.length, limit).toLocaleString("en");
  byId("shown").textContent = `${matches}Showing ${shown} of ${nodes.length.toLocaleString("en")}.`;
}

function on(target, kind, change) {
  target.addEventListener(kind, (event) => {
    change(event.target);
    limit = PAGE;
    draw();
  });
}

on(byId("search"), "input", (box) => search(box.value));
on(byId("unfold"), "click", () => nodes.forEach((node) => (node.open = true)));
on(byId("fold"), "click", () => nodes.forEach((node) => (node.open = false)));
for (const button of document.querySelectorAll("[data-sort]")) on(button, "click", () => sort(button.dataset.sort));
byId("more").addEventListener("click", () => {
  limit += PAGE;
  draw();
});
byId("tree").addEventListener("click", (event) => {
  const node = nodes[event.target.dataset.node];
  if (!node) return;
  node.open = !node.open;
  draw();
  document.querySelector(`[data-node="${node.id}"]`).focus({ preventScroll: true });
});

sort("train");
search(byId("search").value);
draw();
