/** An ordinary class: no base class, no decorators, no serialisation code. */
export default class Bank {
  #balances = new Map<string, bigint>();

  async deposit(account: string, cents: number) {
    const balance = this.#add(account, amountOf(cents));
    return { balance: String(balance), receipt: crypto.randomUUID(), at: new Date() };
  }

  async transfer(from: string, to: string, cents: number) {
    const amount = amountOf(cents);
    checkName(to);
    this.#add(from, -amount);
    this.#add(to, amount);
    return { receipt: crypto.randomUUID(), at: new Date() };
  }

  async balance(account: string) {
    return String(this.#balances.get(account) ?? 0n);
  }

  #add(account: string, amount: bigint) {
    checkName(account);
    const balance = (this.#balances.get(account) ?? 0n) + amount;
    if (balance < 0n) throw new RangeError(`${account} has too little money.`);
    this.#balances.set(account, balance);
    return balance;
  }
}

function checkName(account: string) {
  if (typeof account !== 'string' || account === '') throw new TypeError('An account is named by a string.');
}

function amountOf(cents: number) {
  if (!Number.isSafeInteger(cents) || cents <= 0)
    throw new RangeError('Give a whole number of cents above 0.');
  return BigInt(cents);
}
