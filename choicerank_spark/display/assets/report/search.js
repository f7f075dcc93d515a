// The search for a node, by its name, its id or a URL.
const MOST_MATCHES = 8;
const hasEveryNode = data.nodes.length === data.sizes.nodes;

const plain = (text) => decoded(text).normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase()
  .replace(/[\s_]+/g, " ").trim();
const withoutScheme = (text) => text.replace(/^(https?:)?\/\/(www\.)?|^www\./, "").replace(/(.)\/+(?=$|[?#])/, "$1");
const index = data.nodes.map(([node]) => {
  const text = plain(names[node]), id = plain(data.ids[node]);
  return { node, text, id, url: withoutScheme(id) };
});

// Return the ways in which an id may stand for a URL, from the whole of it to its last word.
function spellings(wanted) {
  const url = withoutScheme(wanted), site = /^[^/?# ]+\.[^/?# ]+(?=[/?#]|$)/.exec(url)?.[0];
  const cut = (text) => [text, text.replace(/#.*/, ""), text.replace(/[?#].*/, "")];
  if (!site || (url === wanted && url === site)) return url.startsWith("/") ? cut(url) : [url];
  const path = url.slice(site.length).replace(/^(?!\/)/, "/");
  return [...cut(url), ...cut(path), cut(path)[2].split("/").pop()];
}

// Return the nodes that are called so, and then those that have all the typed words.
function matches(typed) {
  const wanted = plain(typed), words = wanted.split(" ");
  const tests = [
    ({ node }) => data.ids[node] === typed, ({ node }) => names[node] === typed,
    ({ text, id }) => text === wanted || id === wanted,
    // The file has only the two ends of a very long id.
    ({ id }) => /…[0-9a-f]{8}…/.test(id) && wanted.startsWith(id.split("…")[0]) && wanted.endsWith(id.split("…").pop()),
    ...spellings(wanted).map((spelt) => ({ url }) => url === spelt),
  ];
  const exact = tests.map((test) => index.filter(test)).find((found) => found.length) ?? [];
  const similar = index.filter(
    (x) => !exact.includes(x) && words.every((word) => x.text.includes(word) || x.id.includes(word)));
  return [exact, similar.sort((a, b) => b.text.startsWith(wanted) - a.text.startsWith(wanted))];
}

function notFound(text) {
  const cause = hasEveryNode ? "" : ` The file has only the busiest ${plural(data.nodes.length, nouns.node)}.`;
  return `“${text}” is not in this file.${cause}`;
}

let active = -1;  // the match that Enter opens

function activate(position) {
  active = position;
  [...byId("matches").children].forEach((option, k) => option.setAttribute("aria-selected", k === active));
  byId("search").setAttribute("aria-activedescendant", active < 0 ? "" : `match-${active}`);
}

function search(isFinal = false) {
  const typed = byId("search").value, [exact, similar] = typed ? matches(typed) : [[], []];
  const found = [...exact, ...similar], shown = found.slice(0, MOST_MATCHES);
  // A part of a name will do, unless a node that the file left out, or a number, may be meant.
  const isMeant = exact.length === 1 || (found.length === 1 && hasEveryNode && /\p{L}/u.test(typed));
  const isLacking = typed && !exact.length && !isMeant && (isFinal || !found.length);
  byId("matches").replaceChildren(
    ...shown.map(({ node }, k) => Object.assign(link(node), { id: `match-${k}`, role: "option" })));
  byId("search-note").textContent = [
    isLacking ? notFound(typed) : "",
    found.length > shown.length ? `These are ${shown.length} of the ${figure(found.length)} that have that text.`
      : isLacking && found.length ? "These have that text in their names." : "",
  ].join(" ").trim();
  byId("search").setAttribute("aria-expanded", shown.length > 0);
  activate(isMeant ? 0 : -1);
}

byId("search").addEventListener("input", () => search());
byId("search").addEventListener("keydown", (event) => {
  const options = byId("matches").children, step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step && options.length) {
    event.preventDefault();
    activate((Math.max(active, -Math.max(step, 0)) + step + options.length) % options.length);
  } else if (event.key === "Enter") {
    if (active < 0) search(true);
    else options[active].click();
  }
});
byId("matches").addEventListener("click", (event) => {
  if (!event.target.hash) return;
  location.hash = event.target.hash;
  byId("search").value = "";
  search();
});

byId("scope").textContent = (hasEveryNode
  ? `This file has all ${plural(data.sizes.nodes, nouns.node)}`
  : `To stay small, this file has the busiest ${figure(data.nodes.length)} of the ${plural(data.sizes.nodes, nouns.node)}`
) + `, each with up to ${plural(data.each, nouns.edge)} in and ${data.each} out.`;

