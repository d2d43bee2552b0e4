export default class Payments {
  #charges: { buyer: string; amount: number }[] = [];

  charge(buyer: string, amount: number) {
    this.#charges.push({ buyer, amount });
  }

  takings() {
    return this.#charges.reduce((sum, { amount }) => sum + amount, 0);
  }
}
