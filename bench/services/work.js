export default class Work {
  #state = 1;

  /** Computes for a time that is proportional to `steps`. */
  async churn(steps) {
    let state = this.#state;
    for (let step = 0; step < steps; step++) state = (Math.imul(state, 1664525) + 1013904223) | 0;
    return (this.#state = state);
  }
}
