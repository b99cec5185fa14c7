// Sphinx splits a query with this function if it is defined. Single letters are dropped, or a
// search for "D-optimal" would match and highlight every "d". Headings still match as a whole.
var splitQuery = (query) => query.match(/[\p{Letter}\p{Number}_]{2,}/gu) ?? [];
