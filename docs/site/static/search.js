// Takes the place of Sphinx's search of pages, and keeps its stemmer. section_search.py writes SECTIONS.

const EXCERPT = 240;
// What a section scores if the query is its title, is in its title, or is in its text as it was typed.
const IS_TITLE = 100, IN_TITLE = 20, IN_TEXT = 10;

const stemmer = new Stemmer();
// Single letters are dropped, or "D-optimal" would match and highlight every "d". It still counts as a phrase.
const wordsOf = (text) => text.toLowerCase().match(/[\p{Letter}\p{Number}]{2,}/gu) ?? [];
const stems = new Map();
const stem = (word) => stems.get(word) ?? stems.set(word, stemmer.stemWord(word)).get(word);

/** Null unless the section has every term. */
function match(section, phrase, terms) {
  const [title, text] = [section.title, section.text].map((part) => part.toLowerCase());
  const having = (part) => {
    const words = wordsOf(part);
    return terms.map((term) => words.filter((word) => stem(word) === stem(term) || word.startsWith(term)));
  };
  const [inTitle, inText] = [title, text].map(having);
  const isFound = terms.length ? terms.every((_, i) => inTitle[i].length || inText[i].length) : wordsOf(`${title} ${text}`).includes(phrase);
  if (!isFound) return null;
  const ofTerms = terms.map((_, i) => (inTitle[i].length ? IN_TITLE / 2 : 0) + Math.log1p(inText[i].length));
  const ofPhrase = IS_TITLE * (title === phrase) + IN_TITLE * title.includes(phrase) + IN_TEXT * text.includes(phrase);
  const places = title.includes(phrase) ? [] : [phrase, ...inText.flat()].map((words) => text.indexOf(words));
  const first = places.find((at) => at >= 0) ?? 0;
  return { section, first, score: ofTerms.reduce((sum, part) => sum + part, ofPhrase) };
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function result({ section: { url, anchor, page, title, text }, first }, terms) {
  const start = text.lastIndexOf(" ", Math.max(first - EXCERPT / 3, 0)) + 1;
  const excerpt = `${start ? "… " : ""}${text.slice(start, start + EXCERPT)}${start + EXCERPT < text.length ? " …" : ""}`;
  const href = `${url}?highlight=${encodeURIComponent(terms.join(" "))}#${anchor}`;
  const link = element("a", { href }, page === title ? page : `${page} > ${title}`);
  return element("li", {}, link, element("p", { className: "context" }, excerpt));
}

Search.performSearch = (query) => {
  const phrase = query.trim().toLowerCase(), terms = wordsOf(phrase).filter((word) => !stopwords.has(word));
  const found = SECTIONS.map((section) => match(section, phrase, terms)).filter(Boolean).sort((a, b) => b.score - a.score);
  const summary = found.length ? `Sections that match: ${found.length}.` : "No section has all these words.";
  document.getElementById("search-results").replaceChildren(
    element("h2", {}, "Search results"),
    element("p", { className: "search-summary" }, summary),
    element("ul", { className: "search" }, ...found.map((one) => result(one, terms))),
  );
};
