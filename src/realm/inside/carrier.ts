/** Returning an object from a base constructor lets a subclass put private fields on it, which nothing else sees. */
// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- the constructor is its whole purpose
export class Carrier {
  constructor(target: object) {
    return target;
  }
}
