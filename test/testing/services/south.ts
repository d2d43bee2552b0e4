export { default } from './branch.js';
