// Whole animals, one replicate to a thread. It follows scheme.py and streams.py, draw for draw, with
// the tournament tree and the grids of counts of cpu.py. A launch does so many events of each
// replicate, and the next one goes on.
//
// Nothing is in double precision, which is up to 64 times slower on most cards. Rates are floats.
// Times and draws need more digits than a float has, and so are 64-bit fixed-point numbers.

typedef unsigned long long Key;
typedef long long Ticks;  // The horizon is 2^44.
typedef long long Share;  // The whole is 2^62.

enum { RELEASED = 0, RESIDENT = 2, RESIDENT_OFFSET = 4 };
// A release has the totals of each sex over the plan so far.
enum { CELL, TIME, FEMALES_SO_FAR, MALES_SO_FAR, RELEASE_SIZE };
enum { SETTLING, RUNNING, DONE, OVERFLOWED };
enum { NOBODY = -1, SLOT_BITS = 17 };

#define GOLDEN 0x9E3779B97F4A7C15ULL
#define LONGEST_WAIT 0x1p45f

__device__ Key mix(Key counter) {
    counter = (counter ^ (counter >> 30)) * 0xBF58476D1CE4E5B9ULL;
    counter = (counter ^ (counter >> 27)) * 0x94D049BB133111EBULL;
    return counter ^ (counter >> 31);
}

__device__ Key branch(Key key, int number) { return mix(mix(key) + number * GOLDEN); }
__device__ Share lower_share(Key bits) { return (2 * (bits & 0xFFFFFFFFULL) + 1) << 29; }
__device__ Share upper_share(Key bits) { return lower_share(bits >> 32); }

// What a replicate keeps between launches. The host reads the first two.
struct Tallies {
    int state, slots, vacant, year, release, females, males;
    int settling_sex, settled, freed_females, freed_males;
};

struct Replicate {
    const Share* event_shares;  // By cell and sex: of jumps in one direction, and of tries at a birth.
    const float *shares, *total_rates, *crowded, *weights, *mating;
    Share loss, sex_ratio;
    float fecundity, ticks_a_year;
    int saturates, rows, columns, reach_down, reach_across, capacity;
    int *cells, *sexes, *vacancies;
    Key* counters;
    // An entry is a time followed by the bits of a slot, all inverted, so that 0 stands for never.
    Key* tree;
    float* counts;  // Of all animals and of the males, for each cell.
    Tallies tally;

    __device__ void enter(int slot, Key entry) {
        int node = capacity + slot;
        tree[node] = entry;
        for (; node > 1; node /= 2) {
            const Key rival = tree[node ^ 1];
            entry = rival > entry ? rival : entry;
            tree[node / 2] = entry;
        }
    }

    __device__ void schedule(int slot, Ticks now) {
        counters[slot] += GOLDEN;
        const float draw = ((unsigned)(mix(counters[slot]) >> 32) + 0.5f) * 0x1p-32f;
        const float rate = total_rates[2 * cells[slot] + sexes[slot]];
        const float wait = rate > 0 ? -logf(draw) / rate * ticks_a_year : LONGEST_WAIT;
        const Key due = now + (Ticks)fminf(wait, LONGEST_WAIT);
        enter(slot, ~(due << SLOT_BITS | slot));
    }

    __device__ void count(int cell, int sex, int change) {
        counts[2 * cell] += change;
        counts[2 * cell + 1] += change * sex;
        tally.females += change * (1 - sex);
        tally.males += change * sex;
    }

    __device__ void add(Ticks now, int cell, int sex, Key key) {
        if (!tally.vacant && tally.slots == capacity) {
            tally.state = OVERFLOWED;
            return;
        }
        const int slot = tally.vacant ? vacancies[--tally.vacant] : tally.slots++;
        cells[slot] = cell;
        sexes[slot] = sex;
        counters[slot] = key;
        count(cell, sex, 1);
        schedule(slot, now);
    }

    __device__ float birth_rate(int cell) const {
        const int row = cell / columns, column = cell % columns, length = 2 * reach_across + 1;
        const int top = row > reach_down ? row - reach_down : 0;
        const int left = column > reach_across ? column - reach_across : 0;
        const int bottom = row + reach_down < rows ? row + reach_down : rows - 1;
        const int right = column + reach_across < columns ? column + reach_across : columns - 1;
        const int middle = reach_down * length + reach_across;
        float crowd = 0, mates = 0;
        for (int r = top; r <= bottom; ++r) {
            for (int c = left; c <= right; ++c) {
                const float* here = counts + 2 * (r * columns + c);
                const int at = middle + (r - row) * length + c - column;
                crowd += weights[at] * here[0];
                mates += mating[at] * here[1];
            }
        }
        const float room = 1 - (crowd - weights[middle]) / crowded[cell];  // She is no crowd herself.
        return fecundity * fmaxf(room, 0.0f) * (saturates ? -expm1f(-mates) : mates);
    }

    __device__ void happen(int slot, Ticks now) {
        const int cell = cells[slot], sex = sexes[slot];
        const Share luck = lower_share(mix(counters[slot]));
        const Share* own_shares = event_shares + 2 * (2 * cell + sex);
        const Share jump = own_shares[0];
        if (luck < 4 * jump) {
            const int direction = (luck >= jump) + (luck >= 2 * jump) + (luck >= 3 * jump);
            const float share = shares[4 * cell + direction];
            if (share >= 1 || float(luck - direction * jump) < share * float(jump)) {
                count(cell, sex, -1);
                cells[slot] = cell + (direction % 2 ? 1 : -1) * (direction / 2 ? columns : 1);
                count(cells[slot], sex, 1);
            }
        } else if (luck - 4 * jump < own_shares[1]) {
            if ((luck - 4 * jump) * 0x1p-62f * total_rates[2 * cell] < birth_rate(cell)) {
                const Key child = branch(counters[slot], 1);
                add(now, cell, upper_share(child) >= sex_ratio, child);
            }
        } else {
            count(cell, sex, -1);
            sexes[slot] = NOBODY;
            vacancies[tally.vacant++] = slot;
            enter(slot, 0);
            return;
        }
        schedule(slot, now);
    }

    // One resident. `totals` are those of scheme.py, in units of 2^-33.
    __device__ void settle_next(Key key, const int* places, const long long* totals, int length) {
        const int sex = tally.settling_sex;
        const long long start = upper_share(branch(key, RESIDENT_OFFSET + sex)) >> 29;
        const long long rank = start + ((long long)tally.settled << 33);
        int low = 0;
        for (int high = length; low < high;) {
            const int half = (low + high) / 2;
            if (rank <= totals[sex * length + half]) high = half;
            else low = half + 1;
        }
        if (low < length) {
            add(0, places[low], sex, branch(branch(key, RESIDENT + sex), tally.settled++));
        } else {
            tally.settled = 0;
            if (++tally.settling_sex == 2) tally.state = RUNNING;
        }
    }

    // One animal of the release.
    __device__ void free_next(Key key, const long long* release) {
        const int sex = tally.freed_females == release[FEMALES_SO_FAR];
        if (sex && tally.freed_males == release[MALES_SO_FAR]) {
            ++tally.release;
            return;
        }
        const int number = sex ? tally.freed_males : tally.freed_females;
        tally.freed_females += 1 - sex;
        tally.freed_males += sex;
        const Key own = branch(branch(key, RELEASED + sex), number);
        if (upper_share(own) >= loss) add(release[TIME], (int)release[CELL], sex, own);
    }
};

// `slots` has three rows a replicate: cells, sexes and vacancies. `clocks` has a row of counters,
// and two for the tree.
extern "C" __global__ void __launch_bounds__(32, 1) whole_animals(
    int* tallies, int* slots, long long* clocks, float* counts, int* by_year, const long long* keys,
    const int* which, const long long* plans, const long long* years, const long long* event_shares,
    const long long* residents, const float* shares, const float* total_rates, const float* crowded,
    const float* weights, const float* mating, const int* resident_cells,
    long long loss, long long sex_ratio, float fecundity, float ticks_a_year, int saturates,
    int resident_count, int releases, int year_count, int rows, int columns, int reach_down,
    int reach_across, int runs, int capacity, int events) {
    const long long run = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (run >= runs) return;
    int* cells = slots + 3 * run * capacity;
    Key* counters = reinterpret_cast<Key*>(clocks) + 3 * run * capacity;
    Tallies* saved = reinterpret_cast<Tallies*>(tallies) + run;
    Replicate self = {
        event_shares, shares, total_rates, crowded, weights, mating,
        loss, sex_ratio, fecundity, ticks_a_year,
        saturates, rows, columns, reach_down, reach_across, capacity,
        cells, cells + capacity, cells + 2 * capacity,
        counters, counters + capacity, counts + 2 * run * rows * columns, *saved};
    Tallies& tally = self.tally;
    const Key key = keys[run];
    const long long* plan = plans + (long long)which[run] * releases * RELEASE_SIZE;

    for (int event = 0; event < events && tally.state < DONE; ++event) {
        const Key first = ~self.tree[1];
        const Ticks now = first >> SLOT_BITS, end = years[tally.year];
        const long long* release = plan + tally.release * RELEASE_SIZE;
        if (tally.state == SETTLING) {
            self.settle_next(key, resident_cells, residents, resident_count);
        } else if (tally.release < releases && release[TIME] <= now && release[TIME] <= end) {
            self.free_next(key, release);
        } else if (now <= end) {
            self.happen(first & ((1 << SLOT_BITS) - 1), now);
        } else {
            by_year[2 * run * year_count + tally.year] = tally.females;
            by_year[(2 * run + 1) * year_count + tally.year] = tally.males;
            if (++tally.year == year_count) tally.state = DONE;
        }
    }
    *saved = tally;
}
