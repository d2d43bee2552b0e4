export default class Records {
  #records = new Map();

  fill(count) {
    for (let id = 0; id < count; id++) {
      this.#records.set(`record-${id}`, {
        id,
        name: `name ${id}`.padEnd(40),
        amount: id / 7,
        open: true,
        at: Date.now(),
      });
    }
  }
}
