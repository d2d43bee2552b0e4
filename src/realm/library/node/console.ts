export const { assert, debug, dir, error, info, log, table, trace, warn } = console;
export default console;
