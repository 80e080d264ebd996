// Whole animals, one replicate to a thread. It follows plan.py and streams.py, draw for draw, with
// the tournament tree and the grids of counts of cpu.py. A launch does so many events of each
// replicate, and the next one goes on.

typedef unsigned long long Key;

enum { LOSS, FECUNDITY, SEX_RATIO, SATURATES, JUMPS };
enum { RELEASED = 0, RESIDENT = 2, RESIDENT_OFFSET = 4 };
enum { CELL, TIME, ANIMALS, RELEASE_SIZE = 4 };
// What a replicate keeps between launches. `STATE` is the one that the host reads.
enum { STATE, SLOTS, VACANT, YEAR, RELEASE, ALIVE, FREED = ALIVE + 2, TALLIES = FREED + 2 };
enum { NEW, RUNNING, DONE, OVERFLOWED };
enum { NOBODY = -1 };

#define GOLDEN 0x9E3779B97F4A7C15ULL
#define NEVER 1e300

__device__ Key mix(Key counter) {
    counter = (counter ^ (counter >> 30)) * 0xBF58476D1CE4E5B9ULL;
    counter = (counter ^ (counter >> 27)) * 0x94D049BB133111EBULL;
    return counter ^ (counter >> 31);
}

__device__ Key branch(Key key, int number) { return mix(mix(key) + number * GOLDEN); }
__device__ double upper_share(Key bits) { return ((bits >> 32) + 0.5) / 4294967296.0; }
__device__ double lower_share(Key bits) { return ((bits & 0xFFFFFFFFULL) + 0.5) / 4294967296.0; }

struct Replicate {
    const double *rates, *shares, *total_rates, *crowded, *birth_bounds, *weights, *mating;
    int rows, columns, reach_down, reach_across, capacity;
    double* due;
    Key* counters;
    int *cells, *sexes, *vacancies, *winners, *counts, *tallies;

    // A node of the tree holds the slot that is due first, plus one, or 0 if all are empty.
    __device__ double due_at(int node) const { return winners[node] ? due[winners[node] - 1] : NEVER; }

    __device__ void enter(int slot, bool is_alive) {
        int node = capacity + slot;
        winners[node] = is_alive ? slot + 1 : 0;
        for (; node > 1; node /= 2) {
            winners[node / 2] = winners[due_at(node ^ 1) < due_at(node) ? node ^ 1 : node];
        }
    }

    __device__ double bound(int slot) const { return sexes[slot] ? 0 : birth_bounds[cells[slot]]; }

    __device__ double total_rate(int slot) const { return total_rates[2 * cells[slot] + sexes[slot]]; }

    __device__ void schedule(int slot, double now) {
        counters[slot] += GOLDEN;
        double rate = total_rate(slot);
        due[slot] = rate > 0 ? now - log(upper_share(mix(counters[slot]))) / rate : NEVER;
        enter(slot, true);
    }

    __device__ void count(int slot, int change) {
        counts[2 * cells[slot] + sexes[slot]] += change;
        tallies[ALIVE + sexes[slot]] += change;
    }

    __device__ void add(double now, int cell, int sex, Key key) {
        if (!tallies[VACANT] && tallies[SLOTS] == capacity) {
            tallies[STATE] = OVERFLOWED;
            return;
        }
        int slot = tallies[VACANT] ? vacancies[--tallies[VACANT]] : tallies[SLOTS]++;
        cells[slot] = cell;
        sexes[slot] = sex;
        counters[slot] = key;
        count(slot, 1);
        schedule(slot, now);
    }

    __device__ double birth_rate(int cell) const {
        int length = 2 * reach_across + 1;
        double crowd = -weights[reach_down * length + reach_across];  // She does not crowd herself.
        double mates = 0;
        for (int down = -reach_down; down <= reach_down; ++down) {
            int row = cell / columns + down;
            for (int across = -reach_across; across <= reach_across; ++across) {
                int column = cell % columns + across;
                if (row < 0 || row >= rows || column < 0 || column >= columns) continue;
                const int* here = counts + 2 * (row * columns + column);
                int at = (down + reach_down) * length + across + reach_across;
                crowd += weights[at] * (here[0] + here[1]);
                mates += mating[at] * here[1];
            }
        }
        double mated = rates[SATURATES] > 0 ? -expm1(-mates) : mates;
        return rates[FECUNDITY] * mated * fmax(1 - crowd / crowded[cell], 0.0);
    }

    __device__ void happen(int slot) {
        double now = due[slot];
        double jumps = rates[JUMPS + sexes[slot]];
        double luck = lower_share(mix(counters[slot])) * total_rate(slot);
        if (luck < 4 * jumps) {
            int direction = (int)fmin(luck / jumps, 3.0);
            if (luck / jumps - direction < shares[4 * cells[slot] + direction]) {
                count(slot, -1);
                cells[slot] += (direction % 2 ? 1 : -1) * (direction / 2 ? columns : 1);
                count(slot, 1);
            }
        } else if (luck < 4 * jumps + bound(slot)) {
            if (luck - 4 * jumps < birth_rate(cells[slot])) {
                Key child = branch(counters[slot], 1);
                add(now, cells[slot], upper_share(child) >= rates[SEX_RATIO], child);
            }
        } else {
            count(slot, -1);
            sexes[slot] = NOBODY;
            vacancies[tallies[VACANT]++] = slot;
            enter(slot, false);
            return;
        }
        schedule(slot, now);
    }

    __device__ void settle(Key key, const int* places, const double* totals, int length) {
        for (int sex = 0; sex < 2; ++sex) {
            double start = upper_share(branch(key, RESIDENT_OFFSET + sex));
            int number = 0;
            for (int i = 0; i < length; ++i) {
                for (; start + number <= totals[sex * length + i]; ++number) {
                    add(0, places[i], sex, branch(branch(key, RESIDENT + sex), number));
                }
            }
        }
    }

    __device__ void set_free(Key key, const double* release) {
        for (int sex = 0; sex < 2; ++sex) {
            for (int i = 0; i < release[ANIMALS + sex]; ++i) {
                Key own = branch(branch(key, RELEASED + sex), tallies[FREED + sex]++);
                if (upper_share(own) >= rates[LOSS]) add(release[TIME], (int)release[CELL], sex, own);
            }
        }
    }
};

// The keys and the counters are 64 bits each, which the host passes as doubles.
extern "C" __global__ void __launch_bounds__(32, 1) whole_animals(
    int* tallies, double* clocks, int* slots, int* trees, int* counts, int* by_year,
    const double* keys, const int* which, const double* plans, const double* rates,
    const double* years, const double* shares, const double* total_rates, const double* crowded,
    const double* birth_bounds, const double* weights, const double* mating,
    const double* residents, const int* resident_cells, int resident_count, int releases,
    int year_count, int rows, int columns, int reach_down, int reach_across, int runs,
    int capacity, int events) {
    long long run = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (run >= runs) return;
    double* due = clocks + 2 * run * capacity;
    int* cells = slots + 3 * run * capacity;
    Replicate self = {
        rates, shares, total_rates, crowded, birth_bounds, weights, mating,
        rows, columns, reach_down, reach_across, capacity,
        due, reinterpret_cast<Key*>(due + capacity),
        cells, cells + capacity, cells + 2 * capacity,
        trees + 2 * run * capacity, counts + 2 * run * rows * columns, tallies + run * TALLIES};
    int* own = self.tallies;
    Key key = reinterpret_cast<const Key*>(keys)[run];
    const double* plan = plans + (long long)which[run] * releases * RELEASE_SIZE;

    if (own[STATE] == NEW) {
        own[STATE] = RUNNING;
        self.settle(key, resident_cells, residents, resident_count);
    }
    for (int event = 0; event < events && own[STATE] == RUNNING; ++event) {
        double now = self.due_at(1);
        double end = years[own[YEAR]];
        const double* release = plan + own[RELEASE] * RELEASE_SIZE;
        if (own[RELEASE] < releases && release[TIME] <= fmin(now, end)) {
            self.set_free(key, release);
            ++own[RELEASE];
        } else if (now <= end) {
            self.happen(self.winners[1] - 1);
        } else {
            by_year[2 * run * year_count + own[YEAR]] = own[ALIVE];
            by_year[(2 * run + 1) * year_count + own[YEAR]] = own[ALIVE + 1];
            if (++own[YEAR] == year_count) own[STATE] = DONE;
        }
    }
}
