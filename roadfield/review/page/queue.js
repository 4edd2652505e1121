// The changes, their order and their state. Nothing here touches the page or the server.

// In pixels of the working grid.
const STRIP_HEIGHT = 400;
const LONGEST_STRIP = 2 ** 22;

/** How far along a change lies on a path that sweeps the scene in strips, to and fro. */
function alongSweep(change) {
  const [x, y] = change.lines[0] ?? [0, 0];
  const strip = Math.floor(y / STRIP_HEIGHT);
  return 2 * strip * LONGEST_STRIP + (strip % 2 ? -x : x);
}

/** Each gives the number to sort a change by. It is also given the change's group. */
const ORDERS = {
  confident: (change) => -(change.confidence ?? 1),
  doubtful: (change) => change.confidence ?? 1,
  routing: (change) => -(change.detour_m ?? 0),
  place: (change, group) => alongSweep(group[0]),
  long: (change) => -(change.length_m ?? 0),
};

/** An unverified road stays whatever is decided. */
export const isDecidable = (change) => ["added", "removed", "moved", "reclassed", "rebuilt"].includes(change.change);

/** A tick that differs from the run's own was set by a person, in a GIS. */
export const isDecided = (change) => isDecidable(change) && (change.reviewed || change.accept !== change.suggested);

export const isOpen = (change) => isDecidable(change) && !isDecided(change);

/** It is ticked, but apply will not make it. */
export const isLeftOut = (change) => change.accept && Boolean(change.leftOut);

const STATES = {
  all: () => true,
  open: isOpen,
  unticked: (change) => isDecidable(change) && !change.suggested,
  changed: (change) => change.ground_changed,
  crossing: (change) => change.check_crossing,
  accepted: (change) => isDecided(change) && change.accept,
  rejected: (change) => isDecided(change) && !change.accept && !change.check_in_field,
  field: (change) => change.check_in_field && !change.accept,
  leftOut: isLeftOut,
};

const LETTERS = { ß: "ss", ø: "o", ł: "l", đ: "d", æ: "ae", œ: "oe", ı: "i" };

/** A text as it is searched: without case, accents or apostrophes. */
const folded = (text) => text.toLowerCase().normalize("NFKD").replace(/[\p{M}'’‘ʼ`´]/gu, "")
  .replace(/[ßøłđæœı]/g, (letter) => LETTERS[letter]);

function searchedText(change) {
  const { name, reason, id, feature, rf_class, form, review_note, reviewed_by, old } = change;
  change.searched ??= folded([name, reason, id, feature, rf_class, form, review_note, reviewed_by, ...Object.values(old)].join("\n"));
  return change.searched;
}

export class Queue {
  #byFid = new Map();
  #groups = new Map();
  #positions = new Map();
  #filters = null;
  /** Those that pass the filters, in order. A decision leaves its change here, so that the list keeps still. */
  listed = [];

  constructor(changes) {
    for (const change of changes) this.put(change);
  }

  get changes() {
    return [...this.#byFid.values()];
  }

  get kinds() {
    return this.#filters.kinds;
  }

  /** Take in a row from the server. A change stays the same object, and a new one goes to the end of the list. */
  put(row) {
    const known = this.find(row.fid);
    if (known) {
      Object.assign(known, row, { searched: null, leftOut: known.leftOut });
      return;
    }
    this.#byFid.set(row.fid, row);
    if (!this.#groups.has(row.group)) this.#groups.set(row.group, []);
    this.#groups.get(row.group).push(row);
    if (this.#filters) this.#list([...this.listed, row]);
  }

  remove(fid) {
    this.#byFid.delete(fid);
    this.#list(this.listed.filter((change) => change.fid !== fid));
  }

  /** `lowest` and `highest` are confidences in percent. */
  filter(filters) {
    this.#filters = { ...filters, text: folded(filters.text.trim()) };
    const passing = this.changes.filter((change) => this.kinds.includes(change.change) && this.#matches(change));
    const keys = new Map(passing.map((change) => [change, ORDERS[filters.order](change, this.#groups.get(change.group) ?? [change])]));
    this.#list(passing.sort((first, second) => keys.get(first) - keys.get(second)));
  }

  /** The changes that the search finds among the kinds that are not shown. */
  hiddenMatches() {
    return this.#filters.text ? this.changes.filter((change) => !this.kinds.includes(change.change) && this.#matches(change)) : [];
  }

  find(fid) {
    return this.#byFid.get(fid);
  }

  /** Its place in the list, or -1. */
  positionOf(change) {
    return this.#positions.get(change) ?? -1;
  }

  countUnlisted(changes) {
    return changes.filter((change) => !this.#positions.has(change)).length;
  }

  /** The first listed change after this one that is still to review and in no group that is `taken`, going round the end. */
  nextOpen(change, taken = new Map()) {
    const start = this.positionOf(change);
    for (let step = 1; step <= this.listed.length; step++) {
      const candidate = this.listed[(start + step) % this.listed.length];
      if (isOpen(candidate) && !taken.has(candidate.group)) return candidate;
    }
    return null;
  }

  /** The changes that touch this one, directly or not, with itself. */
  groupOf(change) {
    const group = isDecidable(change) && this.#groups.get(change.group);
    return group ? group.filter((member) => this.#byFid.has(member.fid)) : [change];
  }

  progress() {
    const counts = { total: 0, accepted: 0, rejected: 0, field: 0, leftOut: 0, byKind: {} };
    for (const change of this.#byFid.values()) {
      counts.byKind[change.change] = (counts.byKind[change.change] ?? 0) + 1;
      counts.total += isDecidable(change);
      for (const state of ["accepted", "rejected", "field", "leftOut"]) counts[state] += STATES[state](change);
    }
    return counts;
  }

  #matches(change) {
    const { state, text, lowest, highest } = this.#filters;
    const percent = Math.round(100 * (change.confidence ?? 1));
    return STATES[state](change) && percent >= lowest && percent <= highest && (!text || searchedText(change).includes(text));
  }

  #list(changes) {
    this.listed = changes;
    this.#positions = new Map(changes.map((change, position) => [change, position]));
  }
}
