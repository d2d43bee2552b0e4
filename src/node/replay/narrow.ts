/** A replica can't go back, so each round of a search plays the log again. That calls for more probes than one a round. */
const PROBES = 32;

/** The positions after one, up to another, of which every `stride`th is probed, and the last. */
export interface Stretch {
  readonly after: number;
  readonly through: number;
  readonly stride: number;
}

/** A probe found something at `position`, and the one before, at `after`, found nothing. */
export interface Hit {
  readonly after: number;
  readonly position: number;
}

export function stretchOf(after: number, through: number, probes = PROBES): Stretch {
  return { after, through, stride: Math.max(1, Math.ceil((through - after) / probes)) };
}

export function isProbed({ after, through, stride }: Stretch, position: number): boolean {
  return position > after && (position === through || (position - after) % stride === 0);
}

/** Scans ever shorter stretches, until a hit is next to a miss or does not come again. */
export async function narrow<Found extends Hit>(
  stretch: Stretch,
  scan: (stretch: Stretch) => Promise<Found | undefined>,
): Promise<Found | undefined> {
  let hit = await scan(stretch);
  while (hit && hit.position > hit.after + 1) {
    const closer = await scan(stretchOf(hit.after, hit.position));
    if (closer === undefined) break;
    hit = closer;
  }
  return hit;
}
