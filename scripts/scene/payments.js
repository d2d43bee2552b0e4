export default class Payments {
  static lockstep = { style: 'voting' };

  async charge(customer) {
    await new Promise((resolve) => setTimeout(resolve, 20 + 20 * Math.random()));
    return { customer, receipt: crypto.randomUUID() };
  }
}
