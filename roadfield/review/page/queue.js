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
export const isDecidable = (change) => ["added", "removed", "moved", "reclassed"].includes(change.change);

/** A tick that differs from the run's own was set by a person, in a GIS. */
export const isDecided = (change) => isDecidable(change) && (change.reviewed || change.accept !== change.suggested);

export const isOpen = (change) => isDecidable(change) && !isDecided(change);

const STATES = {
  all: () => true,
  open: isOpen,
  unticked: (change) => isDecidable(change) && !change.suggested,
  accepted: (change) => isDecided(change) && change.accept,
  rejected: (change) => isDecided(change) && !change.accept,
};

export class Queue {
  #byFid = new Map();
  #groups = new Map();
  #positions = new Map();

  constructor(changes) {
    this.changes = changes;
    /** Those that pass the filters, in order. A decision leaves its change here, so that the list keeps still. */
    this.listed = [];
    for (const change of changes) {
      this.#byFid.set(change.fid, change);
      if (!isDecidable(change)) continue;
      if (!this.#groups.has(change.group)) this.#groups.set(change.group, []);
      this.#groups.get(change.group).push(change);
    }
  }

  /** `lowest` and `highest` are confidences in percent. */
  filter({ kinds, order, state, text, lowest, highest }) {
    const words = text.trim().toLowerCase();
    const matches = (change) => {
      const percent = Math.round(100 * (change.confidence ?? 1));
      const texts = [change.name, change.reason, change.id, change.feature, change.rf_class];
      return kinds.includes(change.change) && STATES[state](change) && percent >= lowest && percent <= highest
        && (!words || texts.some((each) => String(each ?? "").toLowerCase().includes(words)));
    };
    const key = (change) => ORDERS[order](change, this.groupOf(change));
    this.listed = this.changes.filter(matches).sort((first, second) => key(first) - key(second));
    this.#positions = new Map(this.listed.map((change, position) => [change, position]));
  }

  find(fid) {
    return this.#byFid.get(fid);
  }

  /** Its place in the list, or -1. */
  positionOf(change) {
    return this.#positions.get(change) ?? -1;
  }

  /** The first listed change after this one that is still to review, going round the end. */
  nextOpen(change) {
    const start = this.positionOf(change);
    for (let step = 1; step <= this.listed.length; step++) {
      const candidate = this.listed[(start + step) % this.listed.length];
      if (isOpen(candidate)) return candidate;
    }
    return null;
  }

  /** The changes that touch this one, directly or not, with itself. */
  groupOf(change) {
    return isDecidable(change) ? this.#groups.get(change.group) : [change];
  }

  /** What a decision on the whole group changes. It spares those decided one by one, unless all are decided. */
  restOfGroup(change) {
    const group = this.groupOf(change);
    return group.some(isOpen) ? group.filter((member) => member === change || isOpen(member)) : group;
  }

  progress() {
    const counts = { total: 0, accepted: 0, rejected: 0 };
    for (const change of this.changes) {
      if (isDecidable(change)) counts.total++;
      if (isDecided(change)) counts[change.accept ? "accepted" : "rejected"]++;
    }
    return counts;
  }
}
