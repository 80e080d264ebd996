// One block simulates one release on the grids of a ReleaseScheme, with its threads across the cells.
// The scheme is that of cpu.py, and the verdicts are those of verdict.py.
// NVRTC has no standard headers, so this file includes none.

enum { TAPS = 6, STEPS_PER_CHECK = 4 };
enum { VERDICT, EXIT_TIME, RESTORATION_TIME, PEAK, FLOOR, MEAN, RECORD_SIZE };
enum { STAGE, CHECKS, TIME, OVER, CLOCK_SIZE };  // Where a run stands between launches.

// Four floats a thread for the readings, then the state if it fits.
extern __shared__ float shared[];

struct State {
    float* f;
    float* m;
};

struct Rates {
    float born, dead, near, far;
};

struct Levels {
    float female_saddle, male_saddle, restored_density;
};

__device__ inline Rates rates(double dt, double share, double mortality, double diffusion,
                              double near, double far) {
    return {float(dt * share), float(dt * mortality), float(dt * diffusion * near),
            float(dt * diffusion * far)};
}

__device__ inline int round_the_ring(int cell, int cells) {
    return cell < 0 ? cell + cells : cell >= cells ? cell - cells : cell;
}

__device__ inline float change(const float* y, int i, int cells, float births, Rates rate) {
    const float beside = y[round_the_ring(i - 1, cells)] + y[round_the_ring(i + 1, cells)];
    const float beyond = y[round_the_ring(i - 2, cells)] + y[round_the_ring(i + 2, cells)];
    return rate.born * births - rate.dead * y[i] + rate.far * (beyond - 2 * y[i]) +
           rate.near * (beside - 2 * y[i]);
}

// out = base + dt * the time derivative at `at`.
__device__ inline void add_slope(State out, State base, State at, int cells, Rates female,
                                 Rates male) {
    for (int i = threadIdx.x; i < cells; i += blockDim.x) {
        const float births = (1 - at.f[i] - at.m[i]) * (at.f[i] * at.m[i]);
        out.f[i] = base.f[i] + change(at.f, i, cells, births, female);
        out.m[i] = base.m[i] + change(at.m, i, cells, births, male);
    }
    __syncthreads();
}

__device__ inline void copy(State out, State in, int cells) {
    for (int i = threadIdx.x; i < cells; i += blockDim.x) {
        out.f[i] = in.f[i];
        out.m[i] = in.m[i];
    }
    __syncthreads();
}

__device__ inline void coarsen(State out, int coarse, State in, int fine, const int* sources,
                               const float* weights) {
    for (int i = threadIdx.x; i < coarse; i += blockDim.x) {
        float f = 0, m = 0;
        for (int tap = 0; tap < TAPS; ++tap) {
            const int source = round_the_ring(sources[i] + tap, fine);
            f += weights[i * TAPS + tap] * in.f[source];
            m += weights[i * TAPS + tap] * in.m[source];
        }
        out.f[i] = f;
        out.m[i] = m;
    }
    __syncthreads();
}

__device__ inline double crossing(double before, double now, double time, double interval) {
    return interval == 0 ? time : time - interval * (now - 1) / (now - before);
}

__device__ inline bool observe(double* record, double time, double interval, double peak,
                               double floor, double mean) {
    if (record[VERDICT] == 0 && peak < 1) {
        record[VERDICT] = -1;
        record[EXIT_TIME] =
            interval > 0 ? crossing(record[PEAK], peak, time, interval) : (peak - 1) * (2 - mean);
        record[RESTORATION_TIME] = __int_as_float(0x7f800000);  // Infinity.
        return true;
    }
    if (record[VERDICT] == 0 && floor > 1) {
        record[VERDICT] = 1;
        record[EXIT_TIME] =
            interval > 0 ? crossing(record[FLOOR], floor, time, interval) : 1 - floor;
    }
    bool restored = record[RESTORATION_TIME] >= 0;  // It starts as NaN.
    if (mean >= 1 && !restored) {
        record[RESTORATION_TIME] = crossing(record[MEAN], mean, time, interval);
        restored = true;
    }
    record[PEAK] = peak;
    record[FLOOR] = floor;
    record[MEAN] = mean;
    return record[VERDICT] == 1 && restored;
}

// Every thread gets the same answer, so that they all leave together.
__device__ inline bool is_over(State state, int cells, Levels levels, double time, double interval,
                               double* record) {
    float* peaks = shared;
    float* floors = shared + blockDim.x;
    float* totals = shared + 2 * blockDim.x;
    float* answer = shared + 3 * blockDim.x;
    const int me = threadIdx.x;
    float peak = 0, floor = 4, total = 0;
    for (int i = me; i < cells; i += blockDim.x) {
        const float f = state.f[i] / levels.female_saddle, m = state.m[i] / levels.male_saddle;
        const float both = state.f[i] + state.m[i];
        peak = fmaxf(peak, fmaxf(f, m));
        floor = fminf(floor, fminf(fminf(f, m), 2 * both));
        total += both;
    }
    peaks[me] = peak;
    floors[me] = floor;
    totals[me] = total;
    for (int half = blockDim.x / 2; half > 0; half /= 2) {
        __syncthreads();
        if (me < half) {
            peaks[me] = fmaxf(peaks[me], peaks[me + half]);
            floors[me] = fminf(floors[me], floors[me + half]);
            totals[me] += totals[me + half];
        }
    }
    if (me == 0) {
        const float mean = totals[0] / (cells * levels.restored_density);
        *answer = observe(record, time, interval, peaks[0], floors[0], mean);
    }
    __syncthreads();
    return *answer != 0;
}

// `states` has four rows a design: females, males and a spare row for each. A launch returns after
// about `work` cell-steps a block, and the next one goes on from `states` and `clocks`.
extern "C" __global__ void __launch_bounds__(64, 1) release(
    float* states, double* clocks, double* records, const int* cells, const int* checks,
    const double* time_step, const double* lead, const double* near, const double* far,
    const int* offset, const int* sources, const float* weights, int stages, double sex_ratio,
    double female_mortality, double male_mortality, double female_diffusion, double male_diffusion,
    float female_saddle, float male_saddle, float restored_density, double max_time, int work,
    int in_shared) {
    double* clock = clocks + blockIdx.x * CLOCK_SIZE;
    double* record = records + blockIdx.x * RECORD_SIZE;
    if (clock[OVER] != 0) return;
    int stage = int(clock[STAGE]), checked = int(clock[CHECKS]);
    double time = clock[TIME];

    const int row = cells[0];
    float* home = states + 4ll * row * blockIdx.x;
    float* memory = in_shared ? shared + 4 * blockDim.x : home;
    const State saved = {home, home + row};
    const State state = {memory, memory + row}, spare = {memory + 2 * row, memory + 3 * row};
    const Levels levels = {female_saddle, male_saddle, restored_density};
    copy(state, saved, cells[stage]);

    bool over = time == 0 && is_over(state, row, levels, 0, 0, record);
    while (!over && work > 0) {
        const int n = cells[stage];
        const double dt = time_step[stage], a = near[stage], b = far[stage];
        const Rates f_lead = rates(lead[stage], sex_ratio, female_mortality, female_diffusion, a, b);
        const Rates m_lead = rates(lead[stage], 1 - sex_ratio, male_mortality, male_diffusion, a, b);
        const Rates f_whole = rates(dt, sex_ratio, female_mortality, female_diffusion, a, b);
        const Rates m_whole = rates(dt, 1 - sex_ratio, male_mortality, male_diffusion, a, b);
        const bool last = stage == stages - 1;
        for (; !over && work > 0 && (last || checked < checks[stage]); checked += !last) {
            time += STEPS_PER_CHECK * dt;
            over = time > max_time;
            if (over) break;
            for (int step = 0; step < STEPS_PER_CHECK; ++step) {
                add_slope(spare, state, state, n, f_lead, m_lead);
                add_slope(state, state, spare, n, f_whole, m_whole);
            }
            over = is_over(state, n, levels, time, STEPS_PER_CHECK * dt, record);
            work -= STEPS_PER_CHECK * (n + blockDim.x);
        }
        if (!over && !last && checked == checks[stage]) {
            stage += 1;
            checked = 0;
            if (cells[stage] != n) {
                const int first = offset[stage];
                coarsen(spare, cells[stage], state, n, sources + first, weights + first * TAPS);
                copy(state, spare, cells[stage]);
            }
        }
    }

    copy(saved, state, cells[stage]);
    if (threadIdx.x == 0) {
        clock[STAGE] = stage;
        clock[CHECKS] = checked;
        clock[TIME] = time;
        clock[OVER] = over;
    }
}
