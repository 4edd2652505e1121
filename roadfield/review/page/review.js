// A review: the current change, and keeping the page in step with it and with the decisions.

import { showCard, showProgress } from "./card.js";
import { Decisions } from "./decisions.js";
import { element, notify, toast, withdraw } from "./dom.js";
import { List } from "./list.js";
import { ChangeMap } from "./map.js";
import { Queue, isDecidable, isDecided, isOpen } from "./queue.js";
import { getJson, oneAtATime, prefetch } from "./server.js";
import { Team } from "./team.js";
import * as words from "./words.js";

const PREFETCHED_CHANGES = 2;
const OUTCOME_MILLISECONDS = 600;

export class Review {
  #list;
  #atOnce;
  #outcomeTimer;
  #consequences = null;
  /** Whether the current change was handed out, and not chosen. */
  #wasHandedOut = false;
  /** The version of someone else's decision that the next key overrules. */
  #overruling = null;
  current = null;

  constructor(run) {
    this.reviewer = run.reviewer;
    this.#atOnce = run.at_once;
    this.queue = new Queue(run.changes);
    this.decisions = new Decisions(this);
    this.team = new Team(this, run.revision);
    this.#list = new List(this.queue, (change) => this.show(change));
    this.map = new ChangeMap(run, this.queue, (change) => this.show(change, { stay: true }));
    this.#scheduleOutcome();
  }

  get canDecide() {
    return Boolean(this.current) && isDecidable(this.current);
  }

  /** The current change stays if it passes the new filters. */
  filter(filters) {
    this.queue.filter(filters);
    this.#list.showsRouting = filters.order === "routing";
    const hint = words.hint(this.queue.hiddenMatches());
    Object.assign(element("hint"), { textContent: hint, hidden: !hint });
    if (this.queue.positionOf(this.current) >= 0) this.show(this.current, { stay: true });
    else this.#handOut(this.#nextOpen(null) ?? this.queue.listed[0] ?? null);
  }

  show(change, { stay = false } = {}) {
    if (this.map.isBeingEdited) return;
    if (change !== this.current) {
      this.map.hideLines(false);
      withdraw("overruling");
      this.#overruling = this.#consequences = null;
    }
    this.current = change;
    this.#wasHandedOut = false;
    this.map.select(change);
    if (change && !stay) this.map.goTo([change]);
    this.refresh();
    this.#foresee();
    this.team.update();
  }

  step(by) {
    const change = this.queue.listed[this.queue.positionOf(this.current) + by];
    if (change) this.show(change);
  }

  showNextOpen() {
    this.#handOut(this.#nextOpen(this.current) ?? this.current);
  }

  /** Another page came to this change first. */
  giveWay(change) {
    const next = this.queue.nextOpen(change, this.team.others);
    if (change === this.current && this.#wasHandedOut && next) this.#handOut(next);
  }

  /** `version` is that which the reviewer has seen, if the decision has taken them some time. */
  decide(verdict, { change = this.current, version } = {}) {
    if (!change || !isDecidable(change) || (!verdict.fix && this.#warnsOfOverruling(change))) return;
    this.decisions.make([change], verdict, version);
    toast(`${words.decided(verdict)} ${words.title(change)}`);
    if (verdict.fix) this.refresh();
    else this.#handOut(this.#nextOpen(change));
  }

  decideGroup(accept) {
    const changes = this.canDecide ? this.queue.groupOf(this.current).filter(isOpen) : [];
    if (!changes.length) return;
    const hidden = words.hidden(this.queue.countUnlisted(changes));
    this.decisions.make(changes, { accept });
    toast(`${words.decided({ accept })} ${words.counted(changes.length, "change")}${hidden}`);
    this.#handOut(this.#nextOpen(this.current));
  }

  async draw(fix) {
    const answer = await this.decisions.draw(fix);
    if (answer) this.show(this.queue.find(answer.changes[0].fid), { stay: true });
  }

  async undo() {
    if (!this.decisions.canUndo) return;
    const undone = this.decisions.undo();
    this.refresh();
    const step = await undone;
    if (!step) return;
    toast("Undone");
    if (step.shown) this.show(step.shown);
  }

  /** Draw the page again. `isDecided` says that what apply will do may have changed. */
  refresh({ isDecided = false } = {}) {
    if (this.current && !this.queue.find(this.current.fid)) this.current = null;
    this.#list.show(this.current);
    this.map.draw();
    showProgress(this);
    showCard(this, this.#consequences);
    if (!isDecided) return;
    this.#foresee();
    this.#scheduleOutcome();
  }

  /** Mark the changes that are ticked and that apply will not make. `leftOut` has the reasons, by row. */
  markLeftOut(leftOut) {
    for (const change of this.queue.changes) change.leftOut = leftOut[change.fid] ?? null;
    this.refresh();
  }

  #nextOpen(change) {
    return this.queue.nextOpen(change, this.team.others) ?? this.queue.nextOpen(change);
  }

  #handOut(change) {
    this.show(change);
    this.#wasHandedOut = true;
  }

  /** Someone else's decision may have come just as the key went down, so it takes a second to replace it. */
  #warnsOfOverruling(change) {
    const isTheirs = isDecided(change) && change.reviewed_by && change.reviewed_by !== this.reviewer;
    const isNew = isDecided(change) && change.arrivedWhileShown;
    if (!(isTheirs || isNew) || this.#overruling === change.version) return false;
    this.#overruling = change.version;
    notify(`This is already ${words.verdict(change)}, by ${words.who(change)}. Decide again to overrule that.`, { key: "overruling" });
    return true;
  }

  #foresee = oneAtATime(async () => {
    await this.decisions.settled;
    const change = this.current;
    if (!change || !isDecidable(change)) return;
    this.#prefetchAfter(change);
    const answer = await getJson(`consequences/${change.fid}`).catch(() => null);
    if (!answer || change !== this.current) return;
    const strands = answer.strands.map((fid) => this.queue.find(fid)).filter(Boolean);
    this.#consequences = { strands, leftOut: answer.left_out };
    change.leftOut = answer.left_out;
    this.map.markStranded(strands);
    this.refresh();
  });

  #scheduleOutcome() {
    clearTimeout(this.#outcomeTimer);
    if (this.queue.changes.length <= this.#atOnce) this.#outcomeTimer = setTimeout(this.#askForOutcome, OUTCOME_MILLISECONDS);
  }

  #askForOutcome = oneAtATime(() => getJson("outcome").then((outcome) => this.markLeftOut(outcome.left_out), () => {}));

  #prefetchAfter(change) {
    const paths = [];
    for (let count = 0, next = change; count < PREFETCHED_CHANGES && next; count++) {
      next = this.#nextOpen(next);
      const view = next && this.map.viewOf([next]);
      if (view) paths.push(...this.map.tiles.pathsFor(view));
    }
    prefetch(new Set(paths));
  }
}
