// The end of a review: what apply will do and leave out, and writing or downloading the map.

import { element, make } from "./dom.js";
import { getJson, oneAtATime, postJson, request } from "./server.js";
import * as words from "./words.js";

export class Finishing {
  #review;
  #commands;
  #dialog = element("finishing");
  #fields = this.#dialog.firstElementChild.elements;
  /** The format whose file the reviewer has been told is there. */
  #replacing = null;

  constructor(review, run) {
    this.#review = review;
    this.#commands = run.commands;
    this.#fields.format.append(...run.formats.map((format) => make("option", {}, format)));
    this.#fields.reviewed_only.addEventListener("change", this.#showOutcome);
    element("download").addEventListener("click", () => this.#tell(this.#download()));
    this.#dialog.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#tell(this.#write());
    });
  }

  open() {
    this.#replacing = null;
    element("written").textContent = "";
    this.#dialog.showModal();
    this.#showOutcome();
  }

  get #choice() {
    return { format: this.#fields.format.value, reviewed_only: this.#fields.reviewed_only.checked };
  }

  #showOutcome = oneAtATime(async () => {
    const { reviewed_only } = this.#choice;
    element("command").textContent = this.#commands[Number(reviewed_only)];
    element("outcome").textContent = "Trying the changes…";
    element("left-out").replaceChildren();
    await this.#review.decisions.settled;
    try {
      const outcome = await getJson("outcome", { reviewed_only });
      element("outcome").textContent = words.outcome(outcome);
      element("left-out").append(...Object.entries(outcome.left_out).map(([fid, why]) => this.#leftOut(Number(fid), why)));
      if (!reviewed_only) this.#review.markLeftOut(outcome.left_out);
    } catch (error) {
      element("outcome").textContent = error.message;
    }
  });

  #leftOut(fid, why) {
    const change = this.#review.queue.find(fid);
    const onclick = () => {
      this.#dialog.close();
      this.#review.show(change);
    };
    return make("li", {}, change ? make("button", { type: "button", onclick }, words.title(change)) : `Row ${fid}`, `: ${why}`);
  }

  async #tell(work) {
    element("written").textContent = "Writing…";
    element("written").textContent = await work.catch((error) => error.message);
  }

  async #write() {
    const choice = this.#choice;
    await this.#review.decisions.settled;
    const answer = await postJson("write", { ...choice, overwrite: this.#replacing === choice.format });
    this.#replacing = answer.exists ? choice.format : null;
    if (answer.exists) return `${answer.exists} is there already. Write again to replace it.`;
    return [`Written to ${answer.written}, and the report has the decisions.`, ...answer.warnings].join(" ");
  }

  async #download() {
    const choice = this.#choice;
    await this.#review.decisions.settled;
    const href = URL.createObjectURL(await (await request(`download?${new URLSearchParams(choice)}`)).blob());
    make("a", { href, download: `reviewed${choice.format}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    return "Downloaded.";
  }
}
