// How long callers wait when the host of their group's leader dies. All time-outs are the defaults, etcd's too.
import { randomUUID } from 'node:crypto';
import { Agent, request } from 'node:http';
import { setTimeout } from 'node:timers/promises';
import { hasEtcd, INSTALL_ETCD } from '../scripts/etcd.js';
import { until, withCluster } from './clusters.js';
import { median, spread, verdict } from './figures.js';

const ROUNDS = 7;
const CALLERS = 8;
const TARGET_MS = 3000;
/** Each caller has so many replies before the death, and again after it. */
const REPLIES = 30;

const DEATHS = [
  { title: 'its node is killed', signal: 'SIGKILL', withEtcd: false },
  { title: "its node and etcd's leader are killed", signal: 'SIGKILL', withEtcd: true },
  { title: "its node and etcd's leader fall silent", signal: 'SIGSTOP', withEtcd: true },
];

/** Through etcd's JSON gateway. */
async function moveEtcdLeader(etcd, index) {
  const post = async (url, path, body) =>
    (await fetch(`${url}/v3/maintenance/${path}`, { method: 'POST', body: JSON.stringify(body) })).json();
  const targetID = (await post(etcd.urls[index], 'status', {})).header.member_id;
  await until("etcd's leader to move", async () => {
    const leader = await etcd.leader();
    if (leader >= 0 && leader !== index) await post(etcd.urls[leader], 'transfer-leadership', { targetID });
    return leader === index;
  });
}

/** Resolves to the count, or to undefined if the node refuses the call or can't tell its outcome. */
function add(agent, url, key) {
  return new Promise((resolve, reject) => {
    const options = { method: 'POST', agent, headers: { 'idempotency-key': key } };
    request(`${url}/call/counter/add`, options, (response) => {
      response.toArray().then((chunks) => {
        if (response.statusCode === 200) resolve(Number(chunks.join('')));
        else if (response.statusCode === 503) resolve(undefined);
        else reject(new Error(`A node answered with ${response.statusCode}: ${chunks.join('')}`));
      }, reject);
    })
      .on('error', reject)
      .end('[1]');
  });
}

/** The longest time between two replies to any one caller. `counts` collects the replies. */
async function longestGap(urls, die, counts) {
  const agent = new Agent({ keepAlive: true });
  const replies = new Array(CALLERS).fill(0);
  let [longest, isOver] = [0, false];
  const calling = Promise.all(
    replies.map(async (_, caller) => {
      for (let key = randomUUID(), last; !isOver;) {
        const count = await add(agent, urls[caller % urls.length], key);
        if (count === undefined) {
          await setTimeout(10);
          continue;
        }
        const now = performance.now();
        longest = Math.max(longest, now - (last ?? now));
        [key, last] = [randomUUID(), now];
        counts.push(count);
        replies[caller]++;
      }
    }),
  );
  const served = () => {
    replies.fill(0);
    return Promise.race([calling, until('replies', () => replies.every((count) => count >= REPLIES))]);
  };
  try {
    await served();
    longest = 0;
    die();
    await served();
    isOver = true;
    await calling;
    return longest;
  } finally {
    isOver = true;
    agent.destroy();
  }
}

async function round({ hosts, etcd, leaderOf }, { signal, withEtcd }, counts) {
  const host = await leaderOf('counter');
  if (withEtcd) await moveEtcdLeader(etcd, hosts.indexOf(host));
  const victims = withEtcd ? [host.member, host.node] : [host.node];
  const survivors = hosts.filter((each) => each !== host).map(({ url }) => url);
  const gap = await longestGap(survivors, () => victims.forEach(({ child }) => child.kill(signal)), counts);
  await Promise.all(victims.map((victim) => victim.kill()));
  await Promise.all(victims.map((victim) => victim.start()));
  return gap;
}

export default async function clusterFailover() {
  if (!hasEtcd()) return console.log(`\nThe failover of a cluster needs etcd. ${INSTALL_ETCD}`);
  console.log(
    `\nLongest gap between replies, in ms, for ${CALLERS} callers on the other two nodes, when the leader's host dies: median of ${ROUNDS} rounds (range)`,
  );
  await withCluster(['counter'], async (cluster) => {
    const [medians, counts] = [[], []];
    for (const death of DEATHS) {
      const gaps = [];
      while (gaps.length < ROUNDS) gaps.push(await round(cluster, death, counts));
      medians.push(median(gaps));
      console.log(`  ${death.title}: ${spread(gaps)}`);
    }
    if (counts.sort((a, b) => a - b).some((count, index) => count !== index + 1))
      throw new Error('A call was lost, or ran twice.');
    console.log(`  target, 3 s for each: ${verdict(medians.every((ms) => ms <= TARGET_MS))}`);
  });
}
