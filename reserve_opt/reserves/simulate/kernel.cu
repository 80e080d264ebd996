// Simulates the reserves of a ReserveScheme. In `reserve`, one block takes a whole design, with its
// threads across the cells. In `reserve_wide`, a design is spread over many blocks.
// The scheme is that of cpu_kernel.py: lengths are in cells and times in steps.
// NVRTC has no standard headers, so this file includes none.

enum { STEPS_PER_SAMPLE = 16 };
enum { SPILLOVER, RECOVERED_AREA, FINAL_PEAK, RECORD_SIZE };

// A cell's flags. Each cell owns the face to its right and the one below it, two bits each.
enum { CLOSED, FENCE, WITHIN, OPEN, FACE_BITS = 3, RIGHT = 0, DOWN = 2, INSIDE = 16, OUTSIDE = 32 };

// In `reserve`, one double a thread for the sums, then the fields if they fit.
extern __shared__ double shared[];

// Neighbours always wrap round the map. Where its edge is no-flux, those faces are closed.
struct Fields {
    float* u;
    float* v;
    float* flux_right;
    float* flux_down;
    unsigned char* flags;
    int width, cells;
    int first, end, stride;  // This thread's cells.
};

// A cell, and the offsets to its neighbours.
struct Place {
    int i, left, right, up, down;
};

struct Movement {
    float open, within, fence;  // The conductance of each kind of face.
    float half_speed, smoothing;
};

// Each is a change in one step.
struct Rates {
    float prey_growth, growth_slope, managed_growth, predation, conversion, predator_mortality;
    bool logistic_inside;
};

__device__ inline Place place(Fields grid, int i) {
    const int width = grid.width, column = i % width;
    return {i, column == 0 ? width - 1 : -1, column == width - 1 ? 1 - width : 1,
            i < width ? grid.cells - width : -width,
            i + width >= grid.cells ? width - grid.cells : width};
}

__device__ inline int face(Fields grid, int i, int side) {
    return (grid.flags[i] >> side) & FACE_BITS;
}

__device__ inline float rise(Fields grid, const float* y, int i, int side, int step) {
    return face(grid, i, side) == OPEN ? y[i + step] - y[i] : 0.0f;
}

// The rises across a cell's two opposite faces, summed.
__device__ inline float rises(Fields grid, const float* y, int i, int side, int back, int on) {
    return rise(grid, y, i + back, side, -back) + rise(grid, y, i, side, on);
}

__device__ inline float flux(int kind, float before, float after, float across, float four_along,
                             Movement move) {
    const float along = 0.25f * four_along;
    const float drift =
        move.half_speed * across / (sqrtf(across * across + along * along + 1e-30f) + move.smoothing);
    const float conductance =
        kind == OPEN ? move.open : kind == WITHIN ? move.within : kind == FENCE ? move.fence : 0.0f;
    return fmaxf(conductance, fabsf(drift)) * (before - after) + drift * (before + after);
}

// The fluxes of the species `y`, whose taxis follows `guide`.
__device__ inline void fluxes(Fields grid, const float* y, const float* guide, Movement move) {
    for (int i = grid.first; i < grid.end; i += grid.stride) {
        const Place at = place(grid, i);
        const int right = i + at.right, below = i + at.down;
        const float vertical = rises(grid, guide, i, DOWN, at.up, at.down) +
                               rises(grid, guide, right, DOWN, at.up, at.down);
        const float sideways = rises(grid, guide, i, RIGHT, at.left, at.right) +
                               rises(grid, guide, below, RIGHT, at.left, at.right);
        grid.flux_right[i] = flux(face(grid, i, RIGHT), y[i], y[right],
                                  rise(grid, guide, i, RIGHT, at.right), vertical, move);
        grid.flux_down[i] = flux(face(grid, i, DOWN), y[i], y[below],
                                 rise(grid, guide, i, DOWN, at.down), sideways, move);
    }
}

__device__ inline float inflow(Fields grid, int i) {
    const Place at = place(grid, i);
    return (grid.flux_right[i + at.left] - grid.flux_right[i]) +
           (grid.flux_down[i + at.up] - grid.flux_down[i]);
}

__device__ inline void step_prey(Fields grid, int i, float per_capacity, Rates rates) {
    const bool managed = rates.logistic_inside && (grid.flags[i] & INSIDE);
    const float u = grid.u[i];
    const float rate = managed ? rates.managed_growth : rates.growth_slope * u - rates.prey_growth;
    const float net = rate * (1 - u * per_capacity) - rates.predation * grid.v[i];
    grid.u[i] = u + (net * u + inflow(grid, i));
}

__device__ inline void step_predators(Fields grid, int i, Rates rates) {
    const float v = grid.v[i];
    const float net = rates.conversion * grid.u[i] - rates.predator_mortality;
    grid.v[i] = v + (net * v + inflow(grid, i));
}

__device__ inline float share_recovered(Fields grid, int i, float threshold) {
    const Place at = place(grid, i);
    const float right = rises(grid, grid.u, i, RIGHT, at.left, at.right);
    const float down = rises(grid, grid.u, i, DOWN, at.up, at.down);
    const float slope = 0.5f * sqrtf(right * right + down * down);
    return fminf(fmaxf((grid.u[i] - threshold + 0.5f * slope) / (slope + 1e-30f), 0.0f), 1.0f);
}

__device__ inline int face_between(int unit, int other, const unsigned char* protect) {
    if (unit < 0 || other < 0) return CLOSED;
    return protect[unit] != protect[other] ? FENCE : protect[unit] ? WITHIN : OPEN;
}

// `units` has the frame of a ReserveGrid.
__device__ inline int flags_of(int i, int width, const int* units, const unsigned char* protect) {
    const int* unit = units + (i / width + 1) * (width + 2) + i % width + 1;
    return face_between(*unit, unit[1], protect) << RIGHT |
           face_between(*unit, unit[width + 2], protect) << DOWN |
           (*unit < 0 ? 0 : protect[*unit] ? INSIDE : OUTSIDE);
}

// The sum or the greatest of one value a thread. Only thread 0 may use the result.
__device__ inline double reduce(double value, bool greatest) {
    const int me = threadIdx.x;
    shared[me] = value;
    for (int half = blockDim.x / 2; half > 0; half /= 2) {
        __syncthreads();
        if (me < half) {
            const double other = shared[me + half];
            shared[me] = !greatest ? shared[me] + other : other > shared[me] ? other : shared[me];
        }
    }
    const double result = shared[me];
    __syncthreads();
    return result;
}

// Takes the steps from `first_step` up to `end_step`. `states` has five rows a design: prey,
// predators, two rows of fluxes, and room for the flags. `sums` keeps two running sums for each
// thread, so that no bit of a record depends on where a launch ends.
extern "C" __global__ void __launch_bounds__(512, 1) reserve(
    double* records, float* states, double* sums, const unsigned char* protected_units,
    const int* units, const float* prey, const float* predators, const float* per_capacity,
    int unit_count, int width, int cells, float allee_threshold, float stocking_density,
    float prey_growth, float managed_growth, float predation, float conversion,
    float predator_mortality, float prey_mixing, float fence_mixing, float predator_mixing,
    float prey_half_speed, float predator_half_speed, float smoothing, int logistic_inside,
    int first_step, int end_step, int in_shared) {
    const unsigned char* protect = protected_units + 1ll * unit_count * blockIdx.x;
    float* home = states + 5ll * cells * blockIdx.x;
    float* memory = in_shared ? (float*)(shared + blockDim.x) : home;
    const Fields grid = {memory, memory + cells, memory + 2 * cells, memory + 3 * cells,
                         (unsigned char*)(memory + 4 * cells), width, cells,
                         (int)threadIdx.x, cells, (int)blockDim.x};
    const Movement of_prey = {prey_mixing, prey_mixing, fence_mixing, prey_half_speed, smoothing};
    const Movement of_predators = {predator_mixing, 0, 0, predator_half_speed, smoothing};

    for (int i = threadIdx.x; i < cells; i += blockDim.x) {
        grid.flags[i] = flags_of(i, width, units, protect);
        const bool inside = grid.flags[i] & INSIDE;
        grid.u[i] = first_step ? home[i] : inside ? fmaxf(prey[i], stocking_density) : prey[i];
        grid.v[i] = first_step ? home[cells + i] : inside ? 0.0f : predators[i];
    }
    __syncthreads();

    const Rates rates = {prey_growth, prey_growth / allee_threshold, managed_growth, predation,
                         conversion, predator_mortality, logistic_inside != 0};
    double* own_sums = sums + 2ll * (blockIdx.x * blockDim.x + threadIdx.x);
    double prey_sum = own_sums[0], area_sum = own_sums[1];
    for (int step = first_step; step < end_step; ++step) {
        fluxes(grid, grid.u, grid.v, of_prey);
        __syncthreads();
        float prey_outside = 0;
        for (int i = threadIdx.x; i < cells; i += blockDim.x) {
            step_prey(grid, i, per_capacity[i], rates);
            if (grid.flags[i] & OUTSIDE) prey_outside += grid.u[i];
        }
        prey_sum += prey_outside;
        __syncthreads();

        fluxes(grid, grid.v, grid.u, of_predators);
        __syncthreads();
        const bool sampled = step % STEPS_PER_SAMPLE == STEPS_PER_SAMPLE / 2 - 1;
        for (int i = threadIdx.x; i < cells; i += blockDim.x) {
            step_predators(grid, i, rates);
            if (sampled && (grid.flags[i] & OUTSIDE)) {
                area_sum += share_recovered(grid, i, allee_threshold);
            }
        }
        __syncthreads();
    }

    own_sums[0] = prey_sum;
    own_sums[1] = area_sum;
    float peak = 0, outside = 0;
    for (int i = threadIdx.x; i < cells; i += blockDim.x) {
        home[i] = grid.u[i];
        home[cells + i] = grid.v[i];
        peak = fmaxf(peak, grid.u[i]);
        outside += (grid.flags[i] & OUTSIDE) != 0;
    }
    const double outside_cells = reduce(outside, false), highest = reduce(peak, true);
    prey_sum = reduce(prey_sum, false);
    area_sum = reduce(area_sum, false);
    if (threadIdx.x == 0) {
        double* record = records + blockIdx.x * RECORD_SIZE;
        record[SPILLOVER] = outside_cells > 0 ? prey_sum / outside_cells : 0;
        record[RECOVERED_AREA] = outside_cells > 0 ? area_sum / outside_cells : 0;
        record[FINAL_PEAK] = highest / allee_threshold;
    }
}

// A launch of `reserve_wide` has one phase to start, and then these for each step.
enum { PREY_FLUXES, PREY, PREDATOR_FLUXES, PREDATORS, PHASES_IN_A_STEP };

// Reports this block's last task as done, and takes the next one. It returns when all tiles of that
// task's design have finished the phases before.
//
// Tasks are handed out in order, so a block only ever waits for blocks that are running. Unlike a
// barrier for the whole grid, this cannot deadlock when some blocks are not resident.
__device__ inline int next_task(int last, int* counters, int tasks, int designs, int tiles_each) {
    int* task = (int*)shared;
    int* tiles_done = counters + 1;
    __syncthreads();
    if (threadIdx.x == 0) {
        __threadfence();
        if (last >= 0) atomicAdd(tiles_done + last / tiles_each % designs, 1);
        const int next = atomicAdd(counters, 1);
        const int design = next / tiles_each % designs, phase = next / tiles_each / designs;
        while (next < tasks && atomicAdd(tiles_done + design, 0) < phase * tiles_each) {}
        __threadfence();
        *task = next;
    }
    __syncthreads();
    return *task;
}

// Takes the steps from `first_step` up to `end_step`. Each design is cut into tiles of `tile_cells`
// cells, and a task is one phase of one tile. `counters` start at 0: one of the tasks taken, and
// one for each design of the tasks done.
//
// `states` is as above, with a sixth row for the prey summed since the last sample. `sums` has two
// rows a design: each cell's prey and recovered share outside the reserve.
extern "C" __global__ void __launch_bounds__(256, 1) reserve_wide(
    int* counters, float* states, double* sums, const unsigned char* protected_units,
    const int* units, const float* prey, const float* predators, const float* per_capacity,
    int unit_count, int width, int cells, float allee_threshold, float stocking_density,
    float prey_growth, float managed_growth, float predation, float conversion,
    float predator_mortality, float prey_mixing, float fence_mixing, float predator_mixing,
    float prey_half_speed, float predator_half_speed, float smoothing, int logistic_inside,
    int first_step, int end_step, int designs, int tile_cells) {
    const int tiles_each = (cells + tile_cells - 1) / tile_cells;
    const int tasks = (1 + PHASES_IN_A_STEP * (end_step - first_step)) * designs * tiles_each;
    const Rates rates = {prey_growth, prey_growth / allee_threshold, managed_growth, predation,
                         conversion, predator_mortality, logistic_inside != 0};

    for (int task = -1; (task = next_task(task, counters, tasks, designs, tiles_each)) < tasks;) {
        const int design = task / tiles_each % designs, start = task % tiles_each * tile_cells;
        const int since_start = task / tiles_each / designs - 1;
        const int phase = since_start % PHASES_IN_A_STEP;
        const int in_sample = (first_step + since_start / PHASES_IN_A_STEP) % STEPS_PER_SAMPLE;
        float* memory = states + 6ll * cells * design;
        float* recent_prey = memory + 5 * cells;
        double* sum = sums + 2ll * cells * design;
        const Fields grid = {memory, memory + cells, memory + 2 * cells, memory + 3 * cells,
                             (unsigned char*)(memory + 4 * cells), width, cells,
                             start + (int)threadIdx.x,
                             start + tile_cells < cells ? start + tile_cells : cells,
                             (int)blockDim.x};

        if (since_start < 0) {
            const unsigned char* protect = protected_units + 1ll * unit_count * design;
            for (int i = grid.first; first_step == 0 && i < grid.end; i += grid.stride) {
                grid.flags[i] = flags_of(i, width, units, protect);
                const bool inside = grid.flags[i] & INSIDE;
                grid.u[i] = inside ? fmaxf(prey[i], stocking_density) : prey[i];
                grid.v[i] = inside ? 0.0f : predators[i];
            }
        } else if (phase == PREY_FLUXES) {
            fluxes(grid, grid.u, grid.v,
                   {prey_mixing, prey_mixing, fence_mixing, prey_half_speed, smoothing});
        } else if (phase == PREY) {
            for (int i = grid.first; i < grid.end; i += grid.stride) {
                step_prey(grid, i, per_capacity[i], rates);
                if (!(grid.flags[i] & OUTSIDE)) continue;
                recent_prey[i] = grid.u[i] + (in_sample ? recent_prey[i] : 0.0f);
                if (in_sample == STEPS_PER_SAMPLE - 1) sum[i] += recent_prey[i];
            }
        } else if (phase == PREDATOR_FLUXES) {
            fluxes(grid, grid.v, grid.u, {predator_mixing, 0, 0, predator_half_speed, smoothing});
        } else {
            for (int i = grid.first; i < grid.end; i += grid.stride) {
                step_predators(grid, i, rates);
                if (in_sample == STEPS_PER_SAMPLE / 2 - 1 && (grid.flags[i] & OUTSIDE)) {
                    sum[cells + i] += share_recovered(grid, i, allee_threshold);
                }
            }
        }
    }
}
