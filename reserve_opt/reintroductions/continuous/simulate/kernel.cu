// The reaction-diffusion equations of expected numbers, with one block for each plan. It takes the
// SSP Runge-Kutta steps of scheme.py in single precision, inside a bounding box that grows with the
// animals. A block returns after about `work` cell-steps, and the next launch continues from there.

enum { FROM_WEST, FROM_EAST, FROM_NORTH, FROM_SOUTH, LEAVING, HAZARD, CROWDING };
enum { JUMPS = 0, DEATHS = 2, BIRTHS = 4, MEETING = 6, SATURATES, FLUSH_TO_ZERO, NEGLIGIBLE };
enum { TOP, BOTTOM, LEFT, RIGHT, SIDES, NEXT_STEP = SIDES, PROGRESS_SIZE };
enum { STAGES = 4 };

struct Grid {
    const float* layers;
    const float* rates;
    int size, width, origin;
};

// Rows from `top` to before `bottom`, and columns from `left` to before `right`.
struct Box {
    int top, bottom, left, right;

    __device__ int cells() const { return (bottom - top) * (right - left); }
    __device__ int row(int i) const { return top + i / (right - left); }
    __device__ int column(int i) const { return left + i % (right - left); }
    __device__ int offset(const Grid& grid, int i) const {
        return grid.origin + row(i) * grid.width + column(i);
    }
};

__device__ float net_jumps(const Grid& grid, const float* animals, int at) {
    const float* shares = grid.layers + at;
    return shares[FROM_WEST * grid.size] * animals[at - 1] +
           shares[FROM_EAST * grid.size] * animals[at + 1] +
           shares[FROM_NORTH * grid.size] * animals[at - grid.width] +
           shares[FROM_SOUTH * grid.size] * animals[at + grid.width] -
           shares[LEAVING * grid.size] * animals[at];
}

// An Euler step from `source` to `target`, averaged with `start`, which has this `weight`.
__device__ void stage(const Grid& grid, const Box& box, const float* start, const float* source,
                      float* target, float length, float weight) {
    const float* rates = grid.rates;
    for (int i = threadIdx.x; i < box.cells(); i += blockDim.x) {
        int at = box.offset(grid, i);
        float females = source[at];
        float males = source[grid.size + at];
        float met = rates[MEETING] * males;
        float room = fmaxf(1.0f - (females + males) * grid.layers[CROWDING * grid.size + at], 0.0f);
        float mothers = females * room * (rates[SATURATES] > 0.0f ? -expm1f(-met) : met);
        float hazard = grid.layers[HAZARD * grid.size + at];
        for (int sex = 0; sex < 2; ++sex) {
            const float* animals = source + sex * grid.size;
            float change = rates[JUMPS + sex] * net_jumps(grid, animals, at) -
                           rates[DEATHS + sex] * hazard * animals[at] + rates[BIRTHS + sex] * mothers;
            float next = animals[at] + length * change;
            if (weight > 0.0f) next += weight * (start[sex * grid.size + at] - next);
            target[sex * grid.size + at] = next > rates[FLUSH_TO_ZERO] ? next : 0.0f;
        }
    }
}

// Flag each side that the next step could carry animals past.
__device__ void flag_sides(const Grid& grid, const Box& box, const float* state, double* flags) {
    for (int i = threadIdx.x; i < box.cells(); i += blockDim.x) {
        int at = box.offset(grid, i);
        if (state[at] + state[grid.size + at] <= grid.rates[NEGLIGIBLE]) continue;
        if (box.row(i) < box.top + STAGES) flags[TOP] = 1;
        if (box.row(i) >= box.bottom - STAGES) flags[BOTTOM] = 1;
        if (box.column(i) < box.left + STAGES) flags[LEFT] = 1;
        if (box.column(i) >= box.right - STAGES) flags[RIGHT] = 1;
    }
}

__device__ int clamped(int value, int most) { return value < 0 ? 0 : value > most ? most : value; }

extern "C" __global__ void __launch_bounds__(256, 1) expected_numbers(
    float* states, int* progress, double* by_year, const int* offsets, const int* release_steps,
    const float* animals, const float* layers, const float* rates, const float* lengths,
    const int* year_at, const int* resident_offsets, const float* residents, int resident_count,
    int releases, int years, int steps, int rows, int columns, int size, int width, int origin,
    float weight, int work) {
    extern __shared__ double shared[];
    double* flags = shared + blockDim.x;
    long long plan = blockIdx.x;
    float* now = states + plan * 6 * size;
    float* one = now + 2 * size;
    float* other = now + 4 * size;
    int* sides = progress + plan * PROGRESS_SIZE;
    int step = sides[NEXT_STEP];
    if (step > steps) return;
    Grid grid = {layers, rates, size, width, origin};
    Box box = {sides[TOP], sides[BOTTOM], sides[LEFT], sides[RIGHT]};

    if (step == 0) {
        for (int i = threadIdx.x; i < 2 * resident_count; i += blockDim.x) {
            now[i % 2 * size + resident_offsets[i / 2]] = residents[i];
        }
    }
    __syncthreads();
    for (; step <= steps && work > 0; ++step) {
        if (threadIdx.x < SIDES) flags[threadIdx.x] = 0;
        if (threadIdx.x < 2) {
            for (long long i = plan * releases; i < (plan + 1) * releases; ++i) {
                if (release_steps[i] != step) continue;
                now[threadIdx.x * size + offsets[i]] += animals[2 * i + threadIdx.x];
            }
        }
        __syncthreads();
        for (int sex = 0; sex < 2 && year_at[step] >= 0; ++sex) {
            double sum = 0;
            for (int i = threadIdx.x; i < box.cells(); i += blockDim.x) {
                sum += now[sex * size + box.offset(grid, i)];
            }
            shared[threadIdx.x] = sum;
            __syncthreads();
            if (threadIdx.x == 0) {
                for (unsigned i = 1; i < blockDim.x; ++i) sum += shared[i];
                by_year[(plan * 2 + sex) * years + year_at[step]] = sum;
            }
            __syncthreads();
        }
        if (step == steps) continue;

        work -= STAGES * (box.cells() + blockDim.x);
        float half = lengths[step] / 2;
        stage(grid, box, now, now, one, half, 0.0f);
        __syncthreads();
        stage(grid, box, now, one, other, half, 0.0f);
        __syncthreads();
        stage(grid, box, now, other, one, half, weight);
        __syncthreads();
        stage(grid, box, now, one, now, half, 0.0f);
        flag_sides(grid, box, now, flags);  // Each thread reads only the cells that it wrote.
        __syncthreads();
        box.top = clamped(box.top - STAGES * (flags[TOP] > 0), rows);
        box.bottom = clamped(box.bottom + STAGES * (flags[BOTTOM] > 0), rows);
        box.left = clamped(box.left - STAGES * (flags[LEFT] > 0), columns);
        box.right = clamped(box.right + STAGES * (flags[RIGHT] > 0), columns);
        __syncthreads();
    }
    if (threadIdx.x == 0) {
        sides[TOP] = box.top;
        sides[BOTTOM] = box.bottom;
        sides[LEFT] = box.left;
        sides[RIGHT] = box.right;
        sides[NEXT_STEP] = step;
    }
}
