// Storing decisions. The page shows each at once, and takes it back and says so if the server does not store it.

import { notify, withdraw } from "./dom.js";
import { postJson } from "./server.js";
import * as words from "./words.js";

export class Decisions {
  #review;
  #lastWrite = Promise.resolve();
  /** For each row, how many writes are on their way. */
  #pending = new Map();
  /** Each row that has such writes, as the server last gave it. */
  #confirmed = new Map();
  /** For each row, the versions that it has gone through by this page's own writes alone. */
  #successors = new Map();
  /** The steps that can be undone, each with the change that was shown and its entries in the server's history. */
  #steps = [];
  #own = new Set();
  #failed = new Set();
  #writes = 0;

  constructor(review) {
    this.#review = review;
  }

  get isUnsaved() {
    return this.#writes > 0 || this.#failed.size > 0;
  }

  get status() {
    if (this.#failed.size) return `${words.count(this.#failed.size)} not stored`;
    return this.#writes ? "Saving…" : "Saved";
  }

  get canUndo() {
    return this.#steps.length > 0;
  }

  /** Resolves once all that was decided so far has been answered. */
  get settled() {
    return this.#lastWrite;
  }

  /** Give the changes a `verdict`: accept, and perhaps check_in_field, a note or a fix. `version` is the one that was seen. */
  make(changes, verdict, version) {
    const seen = changes.map((change) => ({ fid: change.fid, id: change.id, version: version ?? change.version }));
    const step = { shown: changes[0], entries: [] };
    const title = changes.length > 1 ? `${words.count(changes.length)} changes` : words.title(changes[0]);
    this.#steps.push(step);
    for (const change of changes) {
      this.#expect(change);
      const state = { accept: verdict.accept, check_in_field: Boolean(verdict.check_in_field), reviewed: true };
      Object.assign(change, state, { reviewed_by: this.#review.reviewer, arrivedWhileShown: false });
      this.#own.add(change.fid);
    }
    this.#write({
      path: "decisions",
      body: () => seen.map((each) => ({ ...each, version: this.#latest(each), reviewed: true, ...verdict })),
      changes,
      step,
      what: `${words.deciding(verdict)} ${title}`,
      again: () => this.make(changes, verdict, version),
    });
  }

  draw(fix) {
    const step = { shown: null, entries: [] };
    this.#steps.push(step);
    return this.#write({ path: "roads", body: () => fix, changes: [], step, what: "The new road", again: () => this.draw(fix) });
  }

  /** Take back the last step. Returns the change that was shown then, once that is done. */
  async undo() {
    const step = this.#steps.pop();
    const body = () => step.entries.map((each) => ({ entry: each.entry, version: this.#latest(each) }));
    const answer = await this.#write({ path: "undo", body, changes: [], what: "Undoing", again: () => this.#steps.push(step) && this.#review.undo() });
    return answer?.stored ? step : null;
  }

  /** Take in the rows that the server gives. One with writes on their way waits for those. */
  receive({ changes, deleted, revision }, { areOwn = false } = {}) {
    const { queue } = this.#review;
    for (const row of changes) {
      const known = this.#confirmed.get(row.fid) ?? queue.find(row.fid);
      if (known && (known.version === row.version || known.revision > revision)) continue;
      if (!areOwn && !this.#pending.has(row.fid) && this.#own.delete(row.fid)) this.#tell(row, "has changed what you decided on");
      if (this.#pending.has(row.fid)) this.#confirmed.set(row.fid, { ...row, revision });
      else queue.put({ ...row, revision, arrivedWhileShown: !areOwn && known === this.#review.current });
    }
    for (const fid of deleted) queue.remove(fid);
  }

  #expect(change) {
    if (!this.#pending.has(change.fid)) this.#confirmed.set(change.fid, { ...change });
    this.#pending.set(change.fid, (this.#pending.get(change.fid) ?? 0) + 1);
  }

  #release({ fid }) {
    this.#pending.set(fid, this.#pending.get(fid) - 1);
    if (this.#pending.get(fid)) return;
    if (this.#review.queue.find(fid)) this.#review.queue.put(this.#confirmed.get(fid));
    this.#pending.delete(fid);
    this.#confirmed.delete(fid);
  }

  /** Follow a version through this page's own writes. */
  #latest({ fid, version }) {
    const chain = this.#successors.get(fid) ?? [];
    return chain.includes(version) ? chain.at(-1) : version;
  }

  #write(write) {
    this.#writes++;
    this.#lastWrite = this.#lastWrite.then(async () => {
      const sent = write.body();
      const answer = await postJson(write.path, sent).catch((error) => this.#fail(write, error));
      if (answer) this.#settle(write, sent, answer);
      write.changes.forEach((change) => this.#release(change));
      if (write.step && !write.step.entries.length) this.#steps = this.#steps.filter((each) => each !== write.step);
      this.#writes--;
      this.#review.refresh({ isDecided: true });
      return answer;
    });
    return this.#lastWrite;
  }

  #settle({ step }, sent, answer) {
    this.receive(answer, { areOwn: true });
    answer.changes.forEach((row, number) => {
      const entry = answer.entries[row.fid];
      if (entry === undefined) {
        this.#own.delete(row.fid);
        this.#successors.delete(row.fid);
        this.#tell(row, "got there first, so your decision was not stored on");
        return;
      }
      const chain = this.#successors.get(row.fid) ?? [];
      const before = sent[number]?.version;
      this.#successors.set(row.fid, [...(chain.at(-1) === before ? chain : [before]), row.version]);
      step?.entries.push({ fid: row.fid, entry, version: row.version });
    });
  }

  #tell(row, what) {
    const text = `${words.who(row)} ${what} ${words.title(row)}. It is now ${words.verdict(row)}.`;
    notify(text, { key: `row ${row.fid}`, actions: { Show: () => this.#review.show(this.#review.queue.find(row.fid) ?? null) } });
  }

  #fail(write, error) {
    const forget = () => {
      this.#failed.delete(write);
      withdraw(write);
      this.#review.refresh();
    };
    this.#failed.add(write);
    write.changes.forEach((change) => this.#own.delete(change.fid));
    const actions = { "Try again": () => { forget(); write.again(); this.#review.refresh(); }, "Give up": forget };
    notify(`${write.what} was not stored. ${error.message}`, { key: write, actions, canBeDismissed: false });
  }
}
