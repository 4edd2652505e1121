// Following what the other reviewers do, and what is saved in a GIS.

import { notify, withdraw } from "./dom.js";
import { getJson, oneAtATime } from "./server.js";

const POLL_MILLISECONDS = 1500;

export class Team {
  #review;
  #revision;
  #page = Math.random().toString(36).slice(2);
  /** The reviewer at each group of changes that another page shows. */
  others = new Map();

  constructor(review, revision) {
    this.#review = review;
    this.#revision = revision;
  }

  async follow() {
    await this.update();
    setTimeout(() => this.follow(), POLL_MILLISECONDS);
  }

  /** Say which change this page shows, and hear what is new. */
  update = oneAtATime(async () => {
    const shown = this.#review.current;
    let answer;
    try {
      answer = await getJson("updates", { since: this.#revision, page: this.#page, group: shown?.group ?? "" });
    } catch (error) {
      notify(`The page cannot follow the others' work. ${error.message}`, { key: "updates" });
      return;
    }
    withdraw("updates");
    const others = new Map(Object.entries(answer.others));
    const hasNews = answer.revision > this.#revision;
    const haveMoved = JSON.stringify([...others]) !== JSON.stringify([...this.others]);
    this.#revision = answer.revision;
    this.others = others;
    this.#review.decisions.receive(answer);
    if (hasNews || haveMoved) this.#review.refresh({ isDecided: hasNews });
    if (answer.taken) this.#review.giveWay(shown);
  });
}
