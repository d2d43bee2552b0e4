/** The dashboard, as it runs in a browser. */
import { render } from './dom.js';
import { page } from './page.js';
import { poll } from './polling.js';
import { drawWith, redraw, selected, state } from './state.js';

const seen = new WeakSet<Element>();

function isNew(element: Element): boolean {
  if (seen.has(element)) return false;
  seen.add(element);
  return true;
}

drawWith(() => {
  render(document.body, page());
  const subject = state.lost === undefined ? state.known && selected() : 'Not connected';
  document.title = subject ? `${subject} – Lockstep` : 'Lockstep';
  // It is made for one question, and `onclose` removes it.
  const dialog = document.querySelector('dialog');
  if (dialog && isNew(dialog)) dialog.showModal();
  // A browser obeys `autofocus` only once in a page's life.
  const field = document.querySelector<HTMLElement>('.entry [autofocus]');
  if (field && isNew(field)) field.focus();
});

addEventListener('hashchange', () => {
  redraw();
  poll();
});
document.addEventListener('visibilitychange', poll);
redraw();
poll();
