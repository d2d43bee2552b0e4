import { group } from 'lockstep/service';

export default class Echo {
  echo(text) {
    return text;
  }

  nested(amount) {
    return group('counter').add(amount);
  }
}
