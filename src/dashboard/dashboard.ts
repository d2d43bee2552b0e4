/** The dashboard, as it runs in a browser. */
import { render } from './dom.js';
import { page } from './page.js';
import { poll } from './polling.js';
import { drawWith, redraw, selected, state } from './state.js';

const shown = new WeakSet<HTMLDialogElement>();

drawWith(() => {
  render(document.body, page());
  const subject = state.lost === undefined ? state.known && selected() : 'Not connected';
  document.title = subject ? `${subject} – Lockstep` : 'Lockstep';
  // It is made for one question, and `onclose` removes it.
  const dialog = document.querySelector('dialog');
  if (dialog && !shown.has(dialog)) dialog.showModal();
  if (dialog) shown.add(dialog);
});

addEventListener('hashchange', () => {
  redraw();
  poll();
});
document.addEventListener('visibilitychange', poll);
redraw();
poll();
