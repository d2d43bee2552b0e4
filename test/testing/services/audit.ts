/** It saves its own state, and has so little room for replies and sessions that some are dropped. */
export default class Audit {
  static lockstep = { retention: { maxReplyBytes: 4000, maxSessions: 4 } };
  #lines: string[] = [];

  register(name: string) {
    return `${name} ${this.record(`register ${name}`)}`;
  }

  record(line: string) {
    return this.#lines.push(line);
  }

  lines() {
    return this.#lines;
  }

  getState() {
    return this.#lines;
  }

  setState(lines: string[]) {
    this.#lines = lines;
  }
}
