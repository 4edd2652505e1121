// A review: the current change, the decisions, and keeping the page in step with both.

import { List } from "./list.js";
import { ChangeMap } from "./map.js";
import { Queue, isDecidable } from "./queue.js";
import { consequencesOf, prefetch, store } from "./server.js";
import * as words from "./words.js";

const TOAST_MILLISECONDS = 2500;
const PREFETCHED_CHANGES = 2;

export const element = (id) => document.getElementById(id);

export function showProblem(error) {
  Object.assign(element("notice"), { textContent: error.message, hidden: false });
}

const stateOf = ({ fid, id, accept, reviewed }) => ({ fid, id, accept, reviewed });

export class Review {
  #list;
  #notice;
  /** For each decision, the change that was shown and the states that it replaced. */
  #history = [];
  /** The state of each change as the server last confirmed it. */
  #stored;
  #toastTimer;
  #refreshes = 0;
  unsaved = 0;
  current = null;

  constructor(run) {
    this.#notice = run.notice;
    this.#stored = new Map(run.changes.map((change) => [change.fid, stateOf(change)]));
    this.queue = new Queue(run.changes);
    this.#list = new List(this.queue, (change) => this.show(change));
    this.map = new ChangeMap(run, (change) => this.show(change, { stay: true }), showProblem);
    this.#clearProblem();
  }

  filter(filters) {
    this.queue.filter(filters);
    this.map.kinds = filters.kinds;
    this.#list.showsRouting = filters.order === "routing";
    this.show(this.queue.nextOpen(null) ?? this.queue.listed[0] ?? null);
  }

  show(change, { stay = false } = {}) {
    this.current = change;
    this.map.select(change, change ? this.queue.groupOf(change) : []);
    if (change && !stay) this.map.goTo([change]);
    this.#refresh();
  }

  step(by) {
    const change = this.queue.listed[this.queue.positionOf(this.current) + by];
    if (change) this.show(change);
  }

  showNextOpen() {
    this.show(this.queue.nextOpen(this.current) ?? this.current);
  }

  decide(accept, { wholeGroup = false } = {}) {
    if (!this.current || !isDecidable(this.current)) return;
    const changes = wholeGroup ? this.queue.restOfGroup(this.current) : [this.current];
    this.#history.push({ shown: this.current, states: changes.map(stateOf) });
    this.#set(changes.map((change) => ({ ...stateOf(change), accept, reviewed: true })));
    const what = changes.length > 1 ? `${words.count(changes.length)} changes` : `the ${this.current.change} road`;
    this.#toast(`${accept ? "✓ Accepted" : "✕ Rejected"} ${what}`);
    this.showNextOpen();
  }

  undo() {
    const last = this.#history.pop();
    if (!last) return;
    this.#set(last.states);
    this.#toast("Undone");
    this.show(last.shown);
  }

  /** The page moves on at once. If the server then fails to store a decision, the page takes it back and says so. */
  async #set(states) {
    const shown = this.current;
    const apply = (state) => Object.assign(this.queue.find(state.fid), state);
    states.forEach(apply);
    this.unsaved++;
    try {
      await store(states);
      for (const state of states) this.#stored.set(state.fid, state);
      this.#clearProblem();
    } catch (error) {
      for (const state of states) apply(this.#stored.get(state.fid));
      showProblem(new Error(`That decision was not stored. ${error.message}`));
      this.#toast("Not stored");
      this.show(shown);
    }
    this.unsaved--;
    this.#showProgress();
  }

  #clearProblem() {
    Object.assign(element("notice"), { textContent: this.#notice ?? "", hidden: !this.#notice });
  }

  #toast(text) {
    Object.assign(element("toast"), { textContent: text, hidden: false });
    clearTimeout(this.#toastTimer);
    this.#toastTimer = setTimeout(() => { element("toast").hidden = true; }, TOAST_MILLISECONDS);
  }

  #refresh() {
    this.#list.show(this.current);
    this.map.draw();
    this.#showProgress();
    this.#showCard();
    this.#showConsequences().catch(showProblem);
  }

  #showProgress() {
    const { total, accepted, rejected } = this.queue.progress();
    element("bar-accepted").style.width = `${100 * accepted / (total || 1)}%`;
    element("bar-rejected").style.width = `${100 * rejected / (total || 1)}%`;
    element("progress").textContent =
      `${words.count(accepted + rejected)} of ${words.count(total)} reviewed · ${words.count(rejected)} rejected`;
    element("saving").textContent = this.unsaved ? "Saving…" : "Saved";
    element("finished").hidden = total === 0 || accepted + rejected < total;
  }

  #showCard() {
    const change = this.current;
    const nothing = this.queue.changes.length ? "No change matches the filters" : "This run changed nothing";
    element("card").className = change?.change ?? "";
    element("card").dataset.id = change?.id ?? "";
    element("question").textContent = change ? words.question(change) : nothing;
    element("state").textContent = change ? words.state(change) : "";
    element("name").textContent = change?.name ?? "";
    element("facts").textContent = change ? words.facts(change) : "";
    element("consequence").textContent = "";
    const decidable = Boolean(change) && isDecidable(change);
    const groupSize = decidable ? this.queue.restOfGroup(change).length : 0;
    for (const verb of ["accept", "reject"]) {
      element(verb).disabled = !decidable;
      element(`${verb}-group`).disabled = groupSize < 2;
      element(`${verb}-group`).querySelector("output").value = groupSize < 2 ? "Group" : `All ${words.count(groupSize)}`;
    }
    element("undo").disabled = !this.#history.length;
  }

  async #showConsequences() {
    const change = this.current;
    const refresh = ++this.#refreshes;
    if (!change) return;
    const answer = await consequencesOf(change);
    if (refresh !== this.#refreshes) return;
    const strands = answer.strands.map((fid) => this.queue.find(fid)).filter(Boolean);
    element("consequence").textContent = words.consequence(change, strands, answer.cut_off);
    this.map.markStranded(strands);
    this.#prefetchAfter(change);
  }

  #prefetchAfter(change) {
    const paths = [];
    for (let count = 0, next = change; count < PREFETCHED_CHANGES && next; count++) {
      next = this.queue.nextOpen(next);
      const view = next && this.map.viewOf([next]);
      if (view) paths.push(...this.map.tiles.pathsFor(view));
    }
    prefetch(new Set(paths));
  }
}
