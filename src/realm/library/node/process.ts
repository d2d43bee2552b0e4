/* eslint-disable @typescript-eslint/unbound-method -- the realm's process doesn't use `this` */
export const {
  argv,
  cwd,
  emitWarning,
  env,
  exit,
  hrtime,
  nextTick,
  pid,
  platform,
  stderr,
  stdout,
  uptime,
  version,
  versions,
} = process;
export default process;
