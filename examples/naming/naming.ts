export { default } from 'lockstep/naming';
