// Sphinx's usual scores, but a workshop notebook comes after every page for users.
var Scorer = {
  score: ([page, , , , score]) => (/^nbs\/(?!book\/|index)/.test(page) ? score - 100 : score),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
