export default class Waiter {
  async wait(ms) {
    await new Promise((resolve) => setTimeout(resolve, ms));
  }
}
