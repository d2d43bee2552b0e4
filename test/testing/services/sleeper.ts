/** Slow to start, so that the groups beside it are ready long before it is. */
export default class Sleeper {
  #naps = 0;

  async onStart() {
    for (let nap = 0; nap < 3; nap++) await this.nap(40);
  }

  async nap(ms: number) {
    await new Promise((resolve) => setTimeout(resolve, ms));
    return ++this.#naps;
  }
}
