export const SOAK = process.env.SOAK === '1';

/** How many times to repeat something: `quick` in `npm test`, many more in `npm run soak`. */
export const runs = (quick: number) => (SOAK ? quick * 25 : quick);
