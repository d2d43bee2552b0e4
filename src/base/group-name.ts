/** A mark that can't be seen would give two groups names that look the same, and that some file systems take for one. */
const MARK = String.raw`(?<=[\p{L}\p{M}])(?!\p{Default_Ignorable_Code_Point})[\p{Mn}\p{Mc}]`;

/** For a pattern with the flag `u`. Scripts such as Devanagari and Thai write vowels as marks on a letter. */
export const GROUP_NAME = String.raw`[\p{L}\p{N}_](?:[\p{L}\p{N}_. -]|${MARK})*`;

const WHOLE_NAME = new RegExp(`^${GROUP_NAME}$`, 'u');

/** Only the composed spelling counts, or a file system that ignores the difference would give two groups one folder. */
export function isGroupName(name: string): boolean {
  return WHOLE_NAME.test(name) && name === name.normalize();
}

/** Those that a folder with these entries could hold, sorted. A file system may list a name in another form than it was given. */
export function groupNamesAmong(entries: readonly string[]): string[] {
  return [...new Set(entries.map((entry) => entry.normalize()))].filter(isGroupName).sort();
}
