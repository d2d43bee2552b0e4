import Register from './register.js';

export default class extends Register {
  constructor() {
    super('west');
  }
}
