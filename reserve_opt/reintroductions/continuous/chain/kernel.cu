// The Markov chain of whole animals, with one thread for each replicate. It is the next reaction
// method with thinning of scheme.py, on the streams of streams.py, draw for draw, with the tournament
// tree and the grids of counts of cpu.py. A launch does a limited number of each replicate's events,
// and the next launch continues from there. A slot is the memory for one animal.
//
// Nothing is in double precision, which is up to 64 times slower on most cards. Rates are floats.
// Times and draws need more digits than a float has, and so are 64-bit fixed-point numbers.

typedef unsigned long long Key;
typedef long long Ticks;  // The horizon is 2^44.
typedef long long Share;  // A probability. 1 is 2^62.

enum { RELEASED = 0, RESIDENT = 2, RESIDENT_OFFSET = 4 };
// A release has the totals of each sex over the plan so far.
enum { CELL, TIME, FEMALES_SO_FAR, MALES_SO_FAR, RELEASE_SIZE };
enum { SETTLING, RUNNING, DONE, OVERFLOWED };
enum { NOBODY = -1, SLOT_BITS = 17 };

#define GOLDEN_GAMMA 0x9E3779B97F4A7C15ULL
#define LONGEST_WAIT 0x1p45f

__device__ Key mix(Key counter) {
    counter = (counter ^ (counter >> 30)) * 0xBF58476D1CE4E5B9ULL;
    counter = (counter ^ (counter >> 27)) * 0x94D049BB133111EBULL;
    return counter ^ (counter >> 31);
}

__device__ Key split(Key key, int number) { return mix(mix(key) + number * GOLDEN_GAMMA); }
__device__ Share lower_uniform(Key bits) { return (2 * (bits & 0xFFFFFFFFULL) + 1) << 29; }
__device__ Share upper_uniform(Key bits) { return lower_uniform(bits >> 32); }

// What a replicate keeps between launches. The host reads the first two.
struct Progress {
    int state, slots, vacant, year, release, females, males;
    int settling_sex, settled, released_females, released_males;
};

struct Replicate {
    const Share* event_shares;  // By cell and sex: the chances of one jump, and of a proposed birth.
    const float *shares, *total_rates, *range_capacity, *weights, *mating;
    Share loss, sex_ratio;
    float fecundity, ticks_per_year;
    int saturates, rows, columns, reach_down, reach_across, capacity;
    int *cells, *sexes, *vacancies;
    Key* counters;
    // An entry is a time followed by the bits of a slot, all inverted, so that 0 stands for never.
    Key* tree;
    float* counts;  // Of all animals and of the males, for each cell.
    Progress progress;

    __device__ void update_tree(int slot, Key entry) {
        int node = capacity + slot;
        tree[node] = entry;
        for (; node > 1; node /= 2) {
            const Key sibling = tree[node ^ 1];
            entry = sibling > entry ? sibling : entry;
            tree[node / 2] = entry;
        }
    }

    __device__ void schedule(int slot, Ticks now) {
        counters[slot] += GOLDEN_GAMMA;
        const float draw = ((unsigned)(mix(counters[slot]) >> 32) + 0.5f) * 0x1p-32f;
        const float rate = total_rates[2 * cells[slot] + sexes[slot]];
        const float wait = rate > 0 ? -logf(draw) / rate * ticks_per_year : LONGEST_WAIT;
        const Key due = now + (Ticks)fminf(wait, LONGEST_WAIT);
        update_tree(slot, ~(due << SLOT_BITS | slot));
    }

    __device__ void count(int cell, int sex, int change) {
        counts[2 * cell] += change;
        counts[2 * cell + 1] += change * sex;
        progress.females += change * (1 - sex);
        progress.males += change * sex;
    }

    __device__ void add(Ticks now, int cell, int sex, Key key) {
        if (!progress.vacant && progress.slots == capacity) {
            progress.state = OVERFLOWED;
            return;
        }
        const int slot = progress.vacant ? vacancies[--progress.vacant] : progress.slots++;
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
        // The female does not crowd herself.
        const float room = 1 - (crowd - weights[middle]) / range_capacity[cell];
        return fecundity * fmaxf(room, 0.0f) * (saturates ? -expm1f(-mates) : mates);
    }

    __device__ void apply_event(int slot, Ticks now) {
        const int cell = cells[slot], sex = sexes[slot];
        const Share event_draw = lower_uniform(mix(counters[slot]));
        const Share* own_shares = event_shares + 2 * (2 * cell + sex);
        const Share jump = own_shares[0];
        if (event_draw < 4 * jump) {
            const int direction = (event_draw >= jump) + (event_draw >= 2 * jump) + (event_draw >= 3 * jump);
            const float share = shares[4 * cell + direction];
            if (share >= 1 || float(event_draw - direction * jump) < share * float(jump)) {
                count(cell, sex, -1);
                cells[slot] = cell + (direction % 2 ? 1 : -1) * (direction / 2 ? columns : 1);
                count(cells[slot], sex, 1);
            }
        } else if (event_draw - 4 * jump < own_shares[1]) {
            if ((event_draw - 4 * jump) * 0x1p-62f * total_rates[2 * cell] < birth_rate(cell)) {
                const Key child = split(counters[slot], 1);
                add(now, cell, upper_uniform(child) >= sex_ratio, child);
            }
        } else {
            count(cell, sex, -1);
            sexes[slot] = NOBODY;
            vacancies[progress.vacant++] = slot;
            update_tree(slot, 0);
            return;
        }
        schedule(slot, now);
    }

    // Add one resident, by systematic sampling. `totals` are cumulative sums, in units of 2^-33.
    __device__ void add_next_resident(Key key, const int* places, const long long* totals, int length) {
        const int sex = progress.settling_sex;
        const long long start = upper_uniform(split(key, RESIDENT_OFFSET + sex)) >> 29;
        const long long rank = start + ((long long)progress.settled << 33);
        int low = 0;
        for (int high = length; low < high;) {
            const int half = (low + high) / 2;
            if (rank <= totals[sex * length + half]) high = half;
            else low = half + 1;
        }
        if (low < length) {
            add(0, places[low], sex, split(split(key, RESIDENT + sex), progress.settled++));
        } else {
            progress.settled = 0;
            if (++progress.settling_sex == 2) progress.state = RUNNING;
        }
    }

    // Add one animal of the release, or go on to the next release if none is left.
    __device__ void release_next(Key key, const long long* release) {
        const int sex = progress.released_females == release[FEMALES_SO_FAR];
        if (sex && progress.released_males == release[MALES_SO_FAR]) {
            ++progress.release;
            return;
        }
        const int number = sex ? progress.released_males : progress.released_females;
        progress.released_females += 1 - sex;
        progress.released_males += sex;
        const Key own = split(split(key, RELEASED + sex), number);
        if (upper_uniform(own) >= loss) add(release[TIME], (int)release[CELL], sex, own);
    }
};

// `slots` has three rows a replicate: cells, sexes and vacancies. `clocks` has a row of counters,
// and two for the tree.
extern "C" __global__ void __launch_bounds__(32, 1) whole_animals(
    int* all_progress, int* slots, long long* clocks, float* counts, int* by_year, const long long* keys,
    const int* plan_index, const long long* plans, const long long* years, const long long* event_shares,
    const long long* residents, const float* shares, const float* total_rates, const float* range_capacity,
    const float* weights, const float* mating, const int* resident_cells,
    long long loss, long long sex_ratio, float fecundity, float ticks_per_year, int saturates,
    int resident_count, int releases, int year_count, int rows, int columns, int reach_down,
    int reach_across, int runs, int capacity, int events) {
    const long long run = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (run >= runs) return;
    int* cells = slots + 3 * run * capacity;
    Key* counters = reinterpret_cast<Key*>(clocks) + 3 * run * capacity;
    Progress* saved = reinterpret_cast<Progress*>(all_progress) + run;
    Replicate self = {
        event_shares, shares, total_rates, range_capacity, weights, mating,
        loss, sex_ratio, fecundity, ticks_per_year,
        saturates, rows, columns, reach_down, reach_across, capacity,
        cells, cells + capacity, cells + 2 * capacity,
        counters, counters + capacity, counts + 2 * run * rows * columns, *saved};
    Progress& progress = self.progress;
    const Key key = keys[run];
    const long long* plan = plans + (long long)plan_index[run] * releases * RELEASE_SIZE;

    for (int event = 0; event < events && progress.state < DONE; ++event) {
        const Key first = ~self.tree[1];
        const Ticks now = first >> SLOT_BITS, end = years[progress.year];
        const long long* release = plan + progress.release * RELEASE_SIZE;
        if (progress.state == SETTLING) {
            self.add_next_resident(key, resident_cells, residents, resident_count);
        } else if (progress.release < releases && release[TIME] <= now && release[TIME] <= end) {
            self.release_next(key, release);
        } else if (now <= end) {
            self.apply_event(first & ((1 << SLOT_BITS) - 1), now);
        } else {
            by_year[2 * run * year_count + progress.year] = progress.females;
            by_year[(2 * run + 1) * year_count + progress.year] = progress.males;
            if (++progress.year == year_count) progress.state = DONE;
        }
    }
    *saved = progress;
}
