cmake_minimum_required(VERSION 3.18)
project(lambertloss LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(WARNING "No GCC or Clang C++ compiler was found: CPU work will use the torch back end.")
  return()
endif()

option(LAMBERTLOSS_SANITIZE "Build with AddressSanitizer" OFF)
option(LAMBERTLOSS_EMULATE "Replace the VNNI, BF16 and AMX instructions by plain arithmetic, for tests" OFF)
find_package(Threads REQUIRED)
include(CheckCXXSourceCompiles)

# One library for each instruction set: in a shared one, the linker could pick an AVX-512 copy of an
# inline function for the portable code.
function(add_kernels name matmul)
  add_library(${name} MODULE
    csrc/api.cpp csrc/pack.cpp csrc/rough.cpp csrc/matmul_${matmul}.cpp csrc/forward.cpp csrc/frozen_forward.cpp
    csrc/token_picker.cpp csrc/row_picker.cpp csrc/gathers.cpp csrc/dense_backward.cpp csrc/sparse_backward.cpp
    csrc/divergence.cpp csrc/product.cpp)
  set_target_properties(${name} PROPERTIES
    PREFIX "liblambertloss_" SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON
    UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)  # the headers take as long to compile as the sources
  target_compile_options(${name} PRIVATE -Wall -Wextra -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(LAMBERTLOSS_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -fsanitize=address)
    target_link_options(${name} PRIVATE -fsanitize=address)
  else()
    target_compile_options(${name} PRIVATE -O3)
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION lambertloss/kernels)
endfunction()

# Left out where the compiler or its assembler is too old for the instruction.
function(add_newer_kernels name matmul flags instruction)
  if(LAMBERTLOSS_EMULATE)
    add_kernels(${name} ${matmul} -march=native -DLAMBERTLOSS_EMULATE -DLAMBERTLOSS_VNNI ${ARGN})
    return()
  endif()
  string(REPLACE ";" " " CMAKE_REQUIRED_FLAGS "${flags}")
  check_cxx_source_compiles("int main() { asm(\"${instruction}\"); }" BUILDS_${name})
  if(BUILDS_${name})
    add_kernels(${name} ${matmul} ${AVX512} -mavx512vnni ${flags} -DLAMBERTLOSS_VNNI ${ARGN})
  endif()
endfunction()

add_kernels(portable vectors)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(AVX512 -mavx2 -mfma -mavx512f -mavx512bw -mavx512dq -mavx512vl -mprefer-vector-width=512)
  add_kernels(avx2 vectors -mavx2 -mfma)
  add_kernels(avx512 vectors ${AVX512})
  add_newer_kernels(avx512vnni vectors -mavx512vnni "vpdpbusd %zmm0, %zmm1, %zmm2")
  add_newer_kernels(avx512bf16 vectors -mavx512bf16 "vdpbf16ps %zmm0, %zmm1, %zmm2" -DLAMBERTLOSS_BF16_PAIRS)
  add_newer_kernels(amx amx "-mamx-tile;-mamx-bf16;-mamx-int8" "tdpbf16ps %tmm0, %tmm1, %tmm2"
    -DLAMBERTLOSS_BF16_PAIRS -DLAMBERTLOSS_AMX)
endif()
