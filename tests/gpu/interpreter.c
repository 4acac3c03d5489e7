/* Runs decoded PTX, one thread after another. It stops at what a GPU would fault on or get wrong:
   an address that is out of bounds, misaligned or in the wrong space, and a race between threads.
   `decoding.py` reads the order of the operations from the enum. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t u64;
typedef int64_t s64;
enum { MOV, ADD, SUB, MUL, MULHI, MAD, FMA, DIV, REM, RCP, RSQRT, SQRT, NEG, ABS, MIN, MAX, COPYSIGN, AND, OR, XOR, NOT, SHL, SHR, SHF, BFE, BFI, PRMT, SETP, SELP, CVT, LD, ST, ATOM, BRA, RET };
enum { FINE, OUT_OF_BOUNDS, MISALIGNED, WRONG_SPACE, RACE, ENDLESS };

/* The operands have `bits` and `kind`, and the result `out_bits` and `out_kind`. */
typedef struct { int32_t op, mode, bits, kind, out_bits, out_kind, guard, skip_if, to, from[4]; } Instruction;
/* An address is a region's number times 2^32, plus an offset. `writers` has an entry for each byte. */
typedef struct { unsigned char *bytes; u64 size, spaces; int32_t *writers; } Region;

static inline u64 cut(u64 x, int bits, int kind) {
  return kind == 's' ? (u64)((s64)(x << (64 - bits)) >> (64 - bits)) : x << (64 - bits) >> (64 - bits);
}

static inline double real(u64 x, int bits) {
  double wide; float narrow;
  memcpy(&wide, &x, 8), memcpy(&narrow, &x, 4);
  return bits == 64 ? wide : narrow;
}

static inline u64 bits_of(double x, int bits) {
  u64 result = 0; float narrow = x;
  bits == 64 ? memcpy(&result, &x, 8) : memcpy(&result, &narrow, 4);
  return result;
}

static inline u64 on_reals(const Instruction *i, double a, double b, double c) {
  double x;
  switch (i->op) {
    case ADD: x = a + b; break;
    case SUB: x = a - b; break;
    case MUL: x = a * b; break;
    case DIV: x = a / b; break;
    case RCP: x = 1 / a; break;
    case FMA: x = i->bits == 64 ? fma(a, b, c) : fmaf(a, b, c); break;
    case SQRT: x = sqrt(a); break;
    case RSQRT: x = 1 / sqrt(a); break;
    case NEG: x = -a; break;
    case ABS: x = fabs(a); break;
    case MIN: x = i->mode && isunordered(a, b) ? NAN : a == b ? (signbit(a) ? a : b) : fmin(a, b); break;
    case MAX: x = i->mode && isunordered(a, b) ? NAN : a == b ? (signbit(a) ? b : a) : fmax(a, b); break;
    case COPYSIGN: x = copysign(b, a); break;
    case SETP: return (i->mode & (a < b ? 1 : a == b ? 2 : a > b ? 4 : 8)) != 0;
    default:
      x = i->mode == 1 ? rint(a) : i->mode == 2 ? trunc(a) : i->mode == 3 ? floor(a) : i->mode == 4 ? ceil(a) : a;
      if (i->out_kind == 'f') break;
      double limit = ldexp(1, i->out_bits - (i->out_kind == 's'));
      if (x >= limit) return ~(u64)0 >> (64 - i->out_bits + (i->out_kind == 's'));
      return i->out_kind == 's' ? (u64)(s64)(x == x ? fmax(x, -limit) : 0) : (u64)fmax(x, 0);
  }
  return bits_of(x, i->out_bits);
}

static inline u64 on_integers(const Instruction *i, u64 a, u64 b, u64 c, u64 d) {
  int is_signed = i->kind == 's', width = i->bits;
  uint32_t shift = b;
  a = cut(a, width, i->kind), b = cut(b, width, i->kind);
  int less = is_signed ? (s64)a < (s64)b : a < b;
  switch (i->op) {
    case ADD: return a + b;
    case SUB: return a - b;
    case MUL: return a * b;
    case MULHI: return is_signed ? (__int128)(s64)a * (s64)b >> width : (unsigned __int128)a * b >> width;
    case MAD: return a * b + c;
    case DIV: return !b ? ~b : !is_signed ? a / b : b == ~(u64)0 ? -a : (u64)((s64)a / (s64)b);
    case REM: return !b ? a : !is_signed ? a % b : b == ~(u64)0 ? 0 : (u64)((s64)a % (s64)b);
    case NEG: return -a;
    case ABS: return (s64)a < 0 ? -a : a;
    case MIN: return less ? a : b;
    case MAX: return less ? b : a;
    case AND: return a & b;
    case OR: return a | b;
    case XOR: return a ^ b;
    case NOT: return ~a;
    case SHL: return shift < width ? a << shift : 0;
    case SHR: return is_signed ? (u64)((s64)a >> (shift < 63 ? shift : 63)) : shift < width ? a >> shift : 0;
    case SHF:  /* the mode's bits: leftwards, clamped */
      c = i->mode & 2 ? ((uint32_t)c < 32 ? (uint32_t)c : 32) : c & 31;
      return i->mode & 1 ? (b << 32 | a) << c >> 32 : (b << 32 | a) >> c;
    case BFE: return cut(is_signed ? (u64)((s64)a >> shift) : a >> shift, c, i->kind);
    case BFI: d = cut(~(u64)0, d, 'u') << c; return (b & ~d) | (a << c & d);
    case PRMT:
      for (int k = d = 0; k < 4; k++, c >>= 4) {
        u64 byte = (b << 32 | a) >> 8 * (c & 7) & 255;
        d |= (c & 8 ? (byte >> 7) * 255 : byte) << 8 * k;
      }
      return d;
    case SETP: return (i->mode & (less ? 1 : a == b ? 2 : 4)) != 0;
    default:
      if (i->out_kind != 'f') return a;
      if (i->out_bits == 32) return bits_of(is_signed ? (float)(s64)a : (float)a, 32);
      return bits_of(is_signed ? (double)(s64)a : (double)a, 64);
  }
}

static inline int move(const Instruction *i, u64 *r, const Region *regions, u64 count, int32_t thread) {
  u64 address = r[i->from[0]] + r[i->from[1]], at = (uint32_t)address, size = i->bits / 8, old = 0;
  const Region *region = regions + (address >> 32);
  if (address >> 32 >= count || at + size > region->size) return OUT_OF_BOUNDS;
  if (at % size) return MISALIGNED;
  if (!(region->spaces & i->mode)) return WRONG_SPACE;
  for (u64 k = at; region->writers && k < at + size; k++) {
    int32_t writer = i->op == ATOM ? -1 : thread + 1;
    if (region->writers[k] && region->writers[k] != writer) return RACE;
    if (i->op != LD) region->writers[k] = writer;
  }
  memcpy(&old, region->bytes + at, size);
  u64 new = r[i->from[2]] + (i->op == ATOM ? old : 0);
  if (i->op != LD) memcpy(region->bytes + at, &new, size);
  if (i->op != ST) r[i->to] = cut(old, i->bits, i->kind);
  return FINE;
}

/* Registers 0 to 3 are tid, ctaid, ntid and nctaid. Region 1 is the local memory.
   Gives a fault, plus 8 times the number of its instruction. `tally` counts each one's runs. */
s64 run(const Instruction *code, u64 *r, const Region *regions, u64 count, s64 patience, s64 *tally) {
  for (int32_t thread = r[2] * r[3]; thread--;) {  /* backwards, since a GPU promises no order */
    r[0] = thread % r[2], r[1] = thread / r[2];
    memset(regions[1].bytes, 0xA5, regions[1].size);
    s64 left = patience;
    for (const Instruction *next = code, *i; i = next++, 1;) {
      tally[i - code]++;
      if (i->guard >= 0 && (r[i->guard] & 1) == i->skip_if) continue;
      u64 a = r[i->from[0]], b = r[i->from[1]], c = r[i->from[2]];
      int fault = FINE;
      if (i->op == RET) break;
      else if (i->op == BRA) next = code + i->to, fault = --left ? FINE : ENDLESS;
      else if (i->op >= LD) fault = move(i, r, regions, count, thread);
      else if (i->op == MOV || i->op == SELP) r[i->to] = i->op == MOV || c & 1 ? a : b;
      else if (i->kind == 'f')
        r[i->to] = on_reals(i, real(a, i->bits), real(b, i->bits), real(c, i->bits));
      else r[i->to] = cut(on_integers(i, a, b, c, r[i->from[3]]), i->out_bits, i->out_kind);
      if (fault) return fault + 8 * (i - code);
    }
  }
  return FINE;
}
